"""The time grid, and the schedules and policies that live on it."""
