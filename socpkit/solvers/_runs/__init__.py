"""The data that the driver and its checks pass between them.

A `Request` is what the user asked for. A solve consists of one or more *runs* of a solver. Each begins from a `Start`
and ends in an `Outcome`, which says why it ended with a typed `Reason`.
"""
