"""The ready-made problems that `socpkit.problems` exports.

Each is written as a user would write it, with no access to anything that a user lacks. Most have an exact solution, so
that tests and benchmarks can measure a solver's error. Users' pickles name these classes and their fields.
"""
