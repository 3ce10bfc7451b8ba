"""A short way to state a problem with no end."""

import math

import socpkit


def endless(transition, stage_cost, **members):
    """A problem whose methods are functions of (y, u, shock)."""
    methods = {"transition": transition, "stage_cost": stage_cost}
    methods |= {name: members.pop(name) for name in ("ends", "stage_constraint") if name in members}

    def as_method(function):
        return lambda self, t, y, u, shock: function(y, u, shock)

    members |= {name: as_method(function) for name, function in methods.items()}
    return type("Endless", (socpkit.DiscreteTimeProblem,), {"horizon": math.inf, **members})()
