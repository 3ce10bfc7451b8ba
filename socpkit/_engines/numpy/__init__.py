"""The engine that calls the user's methods, and differences them."""
