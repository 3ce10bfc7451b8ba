"""Policy search: one network of time and state, trained by the pathwise gradient on fresh paths."""
