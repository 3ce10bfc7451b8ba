"""CasADi with IPOPT, by single shooting on whole matrices of paths.

Both forms here beat `mapaccum`, and are several times as fast as a scalar (SX) path mapped over the noise.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import casadi
import numpy as np

from benchmarks.peers._sampled import Answer, Case, step

casadi.load_nlpsol("ipopt")  # loading the plug-in counts as importing

_OPTIONS = {
    "ipopt": {
        "hessian_approximation": "limited-memory",
        "limited_memory_max_history": 30,
        "mu_init": 1e-6,
        "bound_relax_factor": 0,
        "tol": 1e-6,
        "print_level": 0,
        "sb": "yes",
    },
    "no_nlp_grad": True,
    "calc_lam_p": False,
    "error_on_fail": True,
    "print_time": False,
}


class _Algebra:
    sqrt, over_paths, constant = staticmethod(casadi.sqrt), staticmethod(casadi.sum2), staticmethod(casadi.DM)
    exp = staticmethod(casadi.exp)

    def total(self, x: Any) -> Any:
        return casadi.sum1(casadi.vec(x))

    def roll(self, y: Any, shift: int) -> Any:
        return y[np.roll(np.arange(y.shape[0]), shift).tolist(), :]


def build(case: Case, inline: bool) -> Callable[[], Answer]:
    """A step that is a `Function` is differentiated once, and so builds faster. An `inline` one runs faster."""
    steps, n, paths = case.increments.shape
    model, dt = case.model(_Algebra(), paths, **case.parameters), case.horizon / steps
    advance = functools.partial(step, model, dt)
    if not inline:
        shapes = {"t": (1, 1), "y": (n, paths), "u": (case.control_dim, 1), "dw": (n, paths)}
        inputs = [casadi.MX.sym(name, *shape) for name, shape in shapes.items()]
        advance = casadi.Function("step", inputs, advance(*inputs), {"cse": True})

    z = casadi.MX.sym("z", case.control_dim, steps)
    y, cost, integral = casadi.MX(casadi.repmat(case.initial_state, 1, paths)), 0, 0
    for index, (u, dw) in enumerate(zip(casadi.horzsplit(z / math.sqrt(dt)), case.increments, strict=True)):
        y, spent, used = advance(index * dt, y, u, casadi.MX(casadi.DM(dw)))
        cost, integral = cost + spent, integral + used
    programme = {"x": casadi.vec(z), "f": cost, "g": integral if model.integrated else model.constraint(y)}
    solver = casadi.nlpsol("solver", "ipopt", programme, _OPTIONS)

    def solve() -> Answer:
        result = solver(x0=0, ubg=case.upper)
        control = result["x"].full().reshape(steps, -1) / math.sqrt(dt)
        return Answer(control, float(result["f"]), result["lam_g"].full().ravel(), solver.stats()["iter_count"])

    return solve
