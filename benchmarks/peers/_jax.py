"""JAX for the values and the gradients, and scipy's SLSQP."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize
from threadpoolctl import threadpool_limits

from benchmarks.peers._sampled import Answer, Case, step

jax.config.update("jax_enable_x64", True)
jax.devices()  # starting the back end counts as importing
threadpool_limits(1)  # SLSQP's BLAS threads would spin against XLA's


class _Algebra:
    sqrt, total, constant = staticmethod(jnp.sqrt), staticmethod(jnp.sum), staticmethod(np.asarray)
    exp = staticmethod(jnp.exp)

    def over_paths(self, y: Any) -> Any:
        return y.sum(axis=1)

    def roll(self, y: Any, shift: int) -> Any:
        return jnp.roll(y, shift, axis=0)


def build(case: Case) -> Callable[[], Answer]:
    steps, n, paths = case.increments.shape
    model, dt = case.model(_Algebra(), paths, **case.parameters), case.horizon / steps
    increments = jax.device_put(case.increments)

    def control(z: Any) -> Any:
        return z.reshape(steps, case.control_dim) / math.sqrt(dt)

    def advance(y: Any, inputs: Any) -> Any:
        t, u, dw = inputs
        after, *shares = step(model, dt, t, y, u[:, None], dw)
        return after, shares

    def values(z: Any, increments: Any) -> Any:
        start = jnp.broadcast_to(case.initial_state, (n, paths))
        end, (costs, constraints) = jax.lax.scan(advance, start, (dt * np.arange(steps), control(z), increments))
        both = jnp.append(costs.sum(), constraints.sum(axis=0) if model.integrated else model.constraint(end))
        return both, both

    # One compiled function gives everything that SLSQP asks for at a point.
    everything = jax.jit(jax.jacrev(values, has_aux=True))

    def solve() -> Answer:
        last: dict[bytes, Any] = {}

        def at(z: Any) -> Any:
            if z.tobytes() not in last:
                last.clear()
                last[z.tobytes()] = [np.array(part) for part in everything(z, increments)[::-1]]
            return last[z.tobytes()]

        result = optimize.minimize(
            lambda z: at(z)[0][0],
            np.zeros(steps * case.control_dim),
            jac=lambda z: at(z)[1][0],
            method="SLSQP",
            constraints={"type": "ineq", "fun": lambda z: case.upper - at(z)[0][1:], "jac": lambda z: -at(z)[1][1:]},
            options={"ftol": 1e-11, "maxiter": 500},
        )
        if not result.success:
            raise RuntimeError(f"SLSQP failed: {result.message}")
        return Answer(control(result.x), float(result.fun), result.multipliers, result.nit)

    return solve
