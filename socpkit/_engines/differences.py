"""Central differences of the user's methods, which stay within the control bounds and share calls between inputs.

A point x stacks n states and m controls as `(n + m, paths)`, and its rows are the *inputs*. A method's values are
flattened to `(outputs, paths)`.

- A `Domain` knows the bounds of the inputs, and how long a step to take in each.
- `jacobian` gives a whole Jacobian, which is affordable only on a few paths.
- A `Stencil` gives vector-Jacobian products (VJPs) on many paths. It moves together all inputs that share no output.

Both rest on `_Perturbation`, which evaluates many moved copies of x in one call of the method. Next to a singularity,
such as that of sqrt(y) at 0, the usual step is too long. On an *adaptive* domain each step is therefore tested for
curvature, and shortened where it must be. That takes half as many evaluations again.
"""

import functools
import math
from typing import NamedTuple

import attrs
import numpy as np

from socpkit._core.types import Array
from socpkit._engines.sparsity import colour
from socpkit.problems._checked import Model
from socpkit.problems._method import Method

_VALUE_ROUNDING = 2 * np.finfo(float).eps  # relative, in the difference of two values


class DifferencesTuning(NamedTuple):
    """The lengths of the steps. The usual step of an input x is `relative_step * (|x| + scale_share * scale)`.

    Attributes
    ----------
    relative_step : float
        The cube root of the machine's precision, which balances rounding against truncation.
    scale_share : float
        The share of an input's scale that is added to its value, so that the step at zero is not zero.
    far_offset : float
        A state whose value is this many times its scale gets shorter steps, which suit how far it moves.
    polynomial_step_factor : float
        The factor on the steps for a quadratic. They have no truncation error, and longer ones cut the rounding.
    largest_step_factor : float
        The factor at which a step is a fifth of its input.
    batch_floats : int
        The floats of moved points in one call of a method, so that they fit the cache.
    accurate_error : float
        The relative error of a slope that needs no shorter step.
    rounding_limited_error : float
        Below this error a shorter step gains at once. If it does not, rounding has taken over, and the search ends.
    largest_usable_error : float
        A shorter step whose error is above this says nothing of the slope.
    shorter_steps : tuple of float
        The shares of the usual step that are tried in turn, down to the rounding of the input.
    """

    relative_step: float = 6e-6
    scale_share: float = 0.1
    far_offset: float = 1e3
    polynomial_step_factor: float = 100
    largest_step_factor: float = 3e4
    batch_floats: int = 2**16
    accurate_error: float = 1e-6
    rounding_limited_error: float = 0.01
    largest_usable_error: float = 0.25
    shorter_steps: tuple[float, ...] = tuple(0.01 ** np.arange(1, 8))


TUNING = DifferencesTuning()


@attrs.frozen(eq=False)
class Domain:
    """The typical size, the bounds and the length of step of each input, all as columns `(n + m, 1)`."""

    scale: Array
    lower: Array
    upper: Array
    step_factor: Array  # times the usual step: less for an input that moves little, more for one with little effect
    adaptive: bool = False  # whether each step is tested for curvature, and shortened next to a singularity
    _single_inputs: dict[int, list["_Perturbation"]] = attrs.field(init=False, factory=dict)  # by batch size

    @classmethod
    def of(cls, model: Model, scale: Array) -> "Domain":
        """Return the model's domain, with steps that suit inputs of the given sizes `(n + m,)`."""
        offset = np.concatenate([np.abs(model.settings.initial_state), np.zeros(model.m)]) / scale
        # This lies between a step that suits a state's moves and one that outweighs the rounding of its value.
        step_factor = np.where(offset > TUNING.far_offset, offset, 1) ** (-2 / 3)
        lower, upper = model.box
        return cls(scale[:, None], lower, upper, step_factor[:, None])

    @functools.cached_property
    def bounded(self) -> bool:
        """Whether any input has a finite bound."""
        return bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())

    @functools.cached_property
    def for_polynomials(self) -> "Domain":
        """This domain with longer steps, which cut the rounding and are still exact for a quadratic."""
        return self.with_longer_steps(TUNING.polynomial_step_factor)

    def with_longer_steps(self, factor: Array | float) -> "Domain":
        """Return this domain with its steps multiplied by `factor`, up to the longest that is allowed."""
        return attrs.evolve(self, step_factor=np.minimum(factor * self.step_factor, TUNING.largest_step_factor))

    def restricted(self, inputs: Array | slice) -> "Domain":
        """Return the domain of some of the inputs."""
        return Domain(
            self.scale[inputs], self.lower[inputs], self.upper[inputs], self.step_factor[inputs], self.adaptive
        )

    def extended(self, count: int) -> "Domain":
        """Return this domain with further inputs that have no bounds, such as the sizes of a jump or a shock."""
        columns = (self.scale, self.lower, self.upper, self.step_factor)
        fills = (1.0, -np.inf, np.inf, 1.0)
        scale, lower, upper, step_factor = (
            np.vstack([column, np.full((count, 1), fill)]) for column, fill in zip(columns, fills, strict=True)
        )
        return Domain(scale, lower, upper, step_factor, self.adaptive)

    def clip(self, x: Array) -> Array:
        """Return the nearest points within the bounds. That may be x itself."""
        return np.minimum(np.maximum(x, self.lower), self.upper) if self.bounded else x

    def step(self, x: Array) -> Array:
        """Return how far to move each input to either side of the points x."""
        floor, relative_step = self._step_coefficients
        step = np.abs(x)
        step += floor
        step *= relative_step
        return step

    def single_input_perturbations(self, batch_size: int) -> list["_Perturbation"]:
        """Return perturbations that move each input alone, with `batch_size` inputs in one call."""
        if batch_size not in self._single_inputs:
            groups = list(np.arange(len(self.scale))[:, None])
            self._single_inputs[batch_size] = _in_batches(groups, self, batch_size)
        return self._single_inputs[batch_size]

    @functools.cached_property
    def _step_coefficients(self) -> tuple[Array, Array]:
        return TUNING.scale_share * self.scale, TUNING.relative_step * self.step_factor


@attrs.frozen(eq=False)
class _Perturbation:
    """Groups of inputs that are moved both ways in one call of a method. Each group moves in its own copy of x."""

    groups: list[Array]
    inputs: Array | slice  # those of all the groups, in order
    group_of_input: Array | int
    domain: Domain  # of those inputs alone
    causes: Array  # (outputs or 1, groups): the position among `inputs` of the one that moves each output

    @classmethod
    def of(cls, groups: list[Array], domain: Domain, pattern: Array | None) -> "_Perturbation":
        """Return the perturbation of these groups. Groups of single inputs need no `pattern` `(outputs, inputs)`."""
        inputs = np.concatenate(groups)
        sizes = [len(group) for group in groups]
        causes = np.cumsum([0, *sizes[:-1]])[None]
        if pattern is not None:
            causes = causes + np.column_stack([pattern[:, group].argmax(axis=1) for group in groups])

        if len(groups) == 1 and inputs[-1] - inputs[0] == len(inputs) - 1:  # a slice is much quicker than a list
            consecutive = slice(inputs[0], inputs[-1] + 1)
            return cls(groups, consecutive, 0, domain.restricted(consecutive), causes)
        return cls(groups, inputs, np.repeat(np.arange(len(groups)), sizes), domain.restricted(inputs), causes)

    def differences(self, method: Method, t: float, x: Array) -> tuple[Array, Array]:
        """Return the change in the outputs `(outputs, groups, paths)`, and the width `(inputs, paths)` of each move."""
        values, width = self._evaluate(method, t, x, self.domain.step(x[self.inputs]))
        above = values[:, 0]
        below = values[:, 1]
        change = above - below
        if not math.isfinite(change.sum()):
            # At the edge of the model's own domain, only one side exists.
            middle = method(t, x).reshape(len(values), 1, -1)
            one_sided = 2 * np.where(np.isfinite(above), above - middle, middle - below)
            change = np.where(np.isfinite(change), change, one_sided)
        if self.domain.adaptive:
            self._shorten_steps(method, t, x, _slope_errors(values), change, width)
        return change, width

    def _evaluate(self, method: Method, t: float, x: Array, step: Array) -> tuple[Array, Array]:
        """Return the outputs `(outputs, sides, groups, paths)` at the moved points, and the width of each move.

        The sides are a step up, a step down and, on an adaptive domain, the point halfway between those.
        """
        centre = x[self.inputs]
        above = self.domain.clip(centre + step)
        below = self.domain.clip(centre - step)
        sides = (above, below, (above + below) / 2) if self.domain.adaptive else (above, below)

        moved = np.empty((len(x), len(sides), len(self.groups), x.shape[1]))
        moved[:] = x[:, None, None]
        for index, side in enumerate(sides):
            moved[self.inputs, index, self.group_of_input] = side
        values = method(t, moved.reshape(len(x), -1))

        width = above - below
        if self.domain.bounded:
            width[width == 0] = 1.0  # a control pinned by equal bounds has no derivative to find
        shape = (values.size // values.shape[-1], *moved.shape[1:])
        if values.shape[-1] == 1:  # the method gave one constant for all the points
            return np.zeros(shape), width
        return values.reshape(shape), width

    def _shorten_steps(self, method: Method, t: float, x: Array, errors: Array, change: Array, width: Array) -> None:
        """Where a slope has large `errors`, overwrite `change` with `width` times the slope over a shorter step."""
        errors[(change == 0) | np.isnan(change)] = 0
        for share in TUNING.shorter_steps:
            paths = np.flatnonzero((errors > TUNING.accurate_error).any(axis=(0, 1)))
            if not len(paths):
                return
            step = share * self.domain.step(x[self.inputs][:, paths])
            values, short_width = self._evaluate(method, t, x[:, paths], step)
            rescaled_change = (values[:, 0] - values[:, 1]) * (width[:, paths] / short_width)[self.causes]

            old_errors = errors[..., paths]
            new_errors = _slope_errors(values)
            improved = new_errors < np.minimum(old_errors / 2, TUNING.largest_usable_error)
            improved &= old_errors > TUNING.accurate_error
            change[..., paths] = np.where(improved, rescaled_change, change[..., paths])
            still_open = np.where(old_errors > TUNING.rounding_limited_error, old_errors, 0)
            errors[..., paths] = np.where(improved, new_errors, still_open)


def _slope_errors(values: Array) -> Array:
    """Estimate each slope's relative error from the curvature across its step, and from rounding. Unknown is inf."""
    above, below, middle = values.swapaxes(0, 1)
    change = np.abs(above - below)
    truncation = ((above + below - 2 * middle) / change) ** 2
    errors = truncation + _VALUE_ROUNDING * np.abs(middle) / change
    return np.where(np.isnan(errors), np.inf, errors)


def _in_batches(groups: list[Array], domain: Domain, size: int, pattern: Array | None = None) -> list[_Perturbation]:
    return [_Perturbation.of(groups[first : first + size], domain, pattern) for first in range(0, len(groups), size)]


def _groups_per_call(x: Array) -> int:
    return max(1, TUNING.batch_floats // (2 * x.size))


def jacobian(method: Method, domain: Domain, t: float, x: Array) -> Array:
    """Return the whole Jacobian `(outputs, inputs, paths)` at the points x."""
    columns = []
    for perturbation in domain.single_input_perturbations(_groups_per_call(x)):
        change, width = perturbation.differences(method, t, x)
        columns.append(change / width)
    return np.concatenate(columns, axis=1)


@attrs.frozen(eq=False)
class Stencil:
    """The differences that give VJPs with a Jacobian of known sparsity."""

    pattern: Array  # (outputs, inputs): which output depends on which input
    groups: list[Array]  # of inputs that share no output
    domain: Domain
    _perturbations: dict[int, list[_Perturbation]] = attrs.field(init=False, factory=dict)  # by batch size

    @classmethod
    def of(cls, pattern: Array, domain: Domain) -> "Stencil":
        """Return the stencil for this pattern."""
        return cls(pattern, colour(pattern), domain)

    def add_vjp(self, method: Method, t: float, x: Array, weights: Array, out: Array) -> None:
        """Add the products of `weights` `(r, outputs, paths or 1)` with the Jacobian to `out` `(r, inputs, paths)`."""
        batch_size = min(_groups_per_call(x), len(self.groups))
        if batch_size not in self._perturbations:
            self._perturbations[batch_size] = _in_batches(self.groups, self.domain, batch_size, self.pattern)

        for perturbation in self._perturbations[batch_size]:
            change, width = perturbation.differences(method, t, x)
            if len(change) == 1:  # one output
                gradients = weights * (change[0] / width)
            elif len(width) == len(perturbation.groups):  # one input in each group
                gradients = np.einsum("ro...,og...->rg...", weights, change) / width
            else:  # the pattern sends each output's change to the input that caused it
                by_group = [
                    self.pattern[:, group].T @ (weights * change[:, index])
                    for index, group in enumerate(perturbation.groups)
                ]
                gradients = np.concatenate(by_group, axis=1) / width
            out[:, perturbation.inputs] += gradients
