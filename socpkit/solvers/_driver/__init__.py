"""Everything that happens around a solver, from a checked request to a `Solution`.

Start with `drive.py`, which sets a solve up and chooses between two solvers of policies. `driver.py` holds the loop
that runs one solver and checks its answer, and `run.py` watches over a single run.
"""
