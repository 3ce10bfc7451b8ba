"""A model in discrete time, restated roughly as an SDE whose Euler steps of length 1 are its stages.

    drift          = the transition at the median shock, less y
    diffusion      = half the change in the transition, as each normal number behind the shock goes from -1 to 1
    running terms  = the stage's terms at the median shock

The costs are discounted to time 0. This form is exact only for a normal shock that enters the transition linearly. It
serves typical sizes, probes of the model's structure and control variates. No path and no gradient comes from it.
"""

import functools
import math

import attrs
import numpy as np

from socpkit._core.types import Array
from socpkit.problems._checked import Model
from socpkit.problems._discount import discounted
from socpkit.problems._method import Method
from socpkit.problems._shocks import ShockProcess

_RUNNING_NAMES = {"stage_cost": "running_cost", "stage_constraint": "constraint"}


def euler_form(model: Model) -> Model:
    """Return a model with the methods of a `Problem`, and no stages."""
    assert model.stages is not None
    settings = model.settings
    shocks = model.stages.shocks
    transition = model.stages.methods["transition"]

    functions = {
        "drift": (functools.partial(_drift, transition, shocks), (model.n,)),
        "diffusion": (functools.partial(_diffusion, transition, shocks, model.d), (model.n, model.d)),
    }
    for stage_name, name in _RUNNING_NAMES.items():
        method = model.stages.methods.get(stage_name)
        if method is not None:
            rate = settings.discount_rate if name == "running_cost" else 0.0
            functions[name] = (functools.partial(_running_term, method, shocks, rate), method.shape)

    methods = {name: Method(name, *pair, settings, terminal=False) for name, pair in functions.items()} | model.methods
    if "terminal_cost" in methods:
        function = discounted(methods["terminal_cost"].function, settings.discount_rate, settings.horizon)
        methods["terminal_cost"] = attrs.evolve(methods["terminal_cost"], function=function)
    return attrs.evolve(model, methods=methods, derivatives={}, stages=None)


def _under_shocks(method: Method, t: int, y: Array, u: Array, shocks: Array) -> Array:
    """Return a method's values `(outputs, count, rows)` under each of the `shocks` `(width, count)`."""
    inputs = y.shape[1] + u.shape[1]
    points = np.empty((inputs + len(shocks), shocks.shape[1], len(y)))
    points[:inputs] = np.vstack([y.T, u.T])[:, None]
    points[inputs:] = shocks[..., None]
    values = method(t, points.reshape(len(points), -1))
    return np.broadcast_to(values, (len(values), points[0].size)).reshape(len(values), *points.shape[1:])


# Each function below becomes a method of the form (t, y, u) once its leading arguments are bound.


def _drift(transition: Method, shocks: ShockProcess, t: int, y: Array, u: Array) -> Array:
    return _under_shocks(transition, t, y, u, shocks.at(t).median[:, None])[:, 0].T - y


def _diffusion(transition: Method, shocks: ShockProcess, d: int, t: int, y: Array, u: Array) -> Array:
    shock = shocks.at(t)
    diffusion = np.zeros((y.shape[1], d, len(y)))
    if shock.dim:
        axes = np.eye(shock.dim)
        above, below = np.split(_under_shocks(transition, t, y, u, shock.from_normals(np.hstack([axes, -axes]))), 2, 1)
        diffusion[:, : shock.dim] = (above - below) / 2
    return diffusion.transpose(2, 0, 1)


def _running_term(method: Method, shocks: ShockProcess, rate: float, t: int, y: Array, u: Array) -> Array:
    return math.exp(-rate * t) * _under_shocks(method, t, y, u, shocks.at(t).median[:, None])[:, 0].T
