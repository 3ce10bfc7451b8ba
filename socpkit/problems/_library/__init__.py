"""Ready-made problems. Each is written as a user would write it."""
