"""Policy search as one writes it by hand in JAX: float32, Euler's steps, Adam, and one compiled loop.

It is told the multiplier, which socpkit has to find.
"""

import copy
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

jax.devices()  # starting the back end counts as importing

_PAIRS, _RATE, _KNOTS, _OUTSIDE = 128, 0.02, 6, 0.1


def search(problem: Any, iterations: int, seed: int) -> Callable[[float, Any], Any]:
    """The policy, as a function of (t, y)."""
    model = copy.copy(problem)
    model.xp, start = jnp, np.atleast_1d(np.asarray(model.initial_state, dtype=np.float32))
    n, m, dt, width = len(start), model.control_dim or 1, model.horizon / model.steps, max(32, 2 * len(start))
    lower, upper = (np.inf * side if end is None else end for end, side in _ends(model))
    keys, motions = jax.random.split(jax.random.key(seed), 3), model.noise_dim or n
    scale = np.where(start == 0, 0.3, 0.3 * np.abs(start)) if n < 10 else np.ones(n)

    def unclipped(weights: Any, t: Any, y: Any) -> Any:
        hats = jnp.maximum(1 - jnp.abs(t / model.horizon * (_KNOTS - 1) - jnp.arange(_KNOTS)), 0)
        x = jnp.hstack([(y - start) / scale, jnp.broadcast_to(hats, (len(y), _KNOTS))])
        first, second, bias, last, bypass = weights
        return jnp.tanh(jnp.tanh(x @ first) @ second + bias) @ last + x @ bypass

    def loss(weights: Any, key: Any) -> Any:
        def advance(y: Any, inputs: Any) -> Any:
            t, dw = inputs
            wanted = unclipped(weights, t, y)
            u = jnp.clip(wanted, lower, upper)
            sigma = model.diffusion(t, y, u)
            shock = (sigma * dw[:, None]).sum(axis=2) if model.noise_dim else sigma * dw
            cost = _OUTSIDE * ((wanted - u) ** 2).sum(axis=1) + _own(model, "running_cost", t, y, u)
            return y + dt * model.drift(t, y, u) + shock, dt * cost.mean()

        half = np.sqrt(dt) * jax.random.normal(key, (model.steps, _PAIRS, motions))
        inputs = dt * jnp.arange(model.steps), jnp.hstack([half, -half])
        end, costs = jax.lax.scan(advance, jnp.broadcast_to(start, (2 * _PAIRS, n)), inputs)
        priced = model.multiplier * _own(model, "terminal_constraint", end)
        return costs.sum() + jnp.mean(_own(model, "terminal_cost", end) + priced)

    def adam(state: Any, count: Any) -> Any:
        weights, means, squares = state
        slopes = jax.grad(loss)(weights, jax.random.fold_in(keys[2], count))
        means = jax.tree.map(lambda old, new: 0.9 * old + 0.1 * new, means, slopes)
        squares = jax.tree.map(lambda old, new: 0.999 * old + 0.001 * new**2, squares, slopes)
        rate = _RATE * (1 + jnp.cos(jnp.pi * (count - 1) / iterations)) / 2
        rate *= jnp.sqrt(1 - 0.999**count) / (1 - 0.9**count)
        moved = jax.tree.map(lambda w, a, b: w - rate * a / (jnp.sqrt(b) + 1e-12), weights, means, squares)
        return (moved, means, squares), None

    @jax.jit
    def train() -> Any:
        first = jax.random.normal(keys[0], (n + _KNOTS, width)) / np.sqrt(n + 1)
        second = jax.random.normal(keys[1], (width, width)) / np.sqrt(width)
        weights = first, second, jnp.zeros(width), jnp.zeros((width, m)), jnp.zeros((n + _KNOTS, m))
        zeros = jax.tree.map(jnp.zeros_like, weights)
        return jax.lax.scan(adam, (weights, zeros, zeros), 1 + jnp.arange(iterations))[0][0]

    trained, compiled = jax.block_until_ready(train()), jax.jit(unclipped)
    return lambda t, y: np.asarray(compiled(trained, t, y), dtype=float)


def _ends(model: Any) -> list[tuple[Any, int]]:
    return [(model.control_lower, -1), (model.control_upper, 1)]


def _own(model: Any, name: str, *arguments: Any) -> Any:
    """Zero for a method that the model leaves out."""
    written = any(name in vars(cls) for cls in type(model).__mro__ if cls.__module__.startswith("benchmarks"))
    return getattr(model, name)(*arguments) if written else 0.0
