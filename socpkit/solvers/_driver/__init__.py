"""The loop around every solver."""
