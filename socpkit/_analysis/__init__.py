"""The tools that take many solves: `assess`, `study`, `sweep`, and the tables of Wang and Liu's paper.

Each plans a list of solves, has `runs` carry them out, and turns their solutions into one result. `comparison` puts
solutions from different time grids on a common footing, which `assess` and `study` need.
"""
