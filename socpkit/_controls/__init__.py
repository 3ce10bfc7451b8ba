"""The time grid, and the schedules and policies that are defined on it.

A *rule* is any function from a time t and states `(rows, n)` to controls `(rows, m)`, or to one row `(1, m)` that
holds for all the states. It is the form in which the engines take a control, whoever made it.

`clock` holds the time grid, `rules` the rules that solvers produce, and `given` makes rules from what users pass.
"""
