"""Numerical parts that several solvers use. They need only what `Task` gives to any solver."""
