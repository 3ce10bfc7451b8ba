"""Data over time, and the files and dates that it comes in."""
