"""Dynamic programming on the states that the last policy visits."""
