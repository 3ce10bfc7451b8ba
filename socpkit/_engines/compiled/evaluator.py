"""The compiled engine's values and exact derivatives of an SDE's terms, from the kernels in `Routines`.

Exact derivatives need care at a kink, such as abs(u) at zero. First guesses put controls exactly on round numbers and
on bounds, and that is also where models put their kinks. At such a point the chain rule may give the slope of neither
side, or the slope from beyond the bound. So `around_kinks` takes the mean of the gradients just either side of it.

States are `(n, rows)` and controls `(m, rows or 1)`. Gradients under r sets of weights are `(r, n + m, rows)`.
"""

import functools
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from socpkit._core.types import Array
from socpkit._engines.compiled.routines import Routine, Routines
from socpkit._engines.compiled.traces import START, STOP
from socpkit._engines.differences import Domain
from socpkit._engines.transitions.discretised import DiscretisedSde
from socpkit._engines.transitions.evaluator import STACKED_TERMS, TermEvaluator
from socpkit._kernels.primitives import Regularity

_KINK_OFFSET = 1e-12  # of a control's size: enough to move a state off a kink, and too little to change a smooth slope
_ROUND_DECIMALS = 6  # a computed number hardly ever has so few


class CompiledEvaluator(TermEvaluator):
    """Runs the kernels of single terms, and any other kernel that gives gradients."""

    def __init__(self, sde: DiscretisedSde, domain: Domain, routines: Routines) -> None:
        super().__init__(sde, domain)
        self.routines = routines

    def along(self, term: str, indices: Array, x: Array) -> Array:
        methods = self.sde.model.methods
        if not any(methods[name].reads_time for name in STACKED_TERMS.get(term, (term,)) if name in methods):
            return super().along(term, indices, x)  # One call of each method serves, and needs no compiling.
        kernel, table = self.routines.term(term)
        values = np.empty((len(kernel.function.outputs), *x.shape[1:]))
        kernel(table[indices], (np.asarray(x, dtype=float).swapaxes(0, 1),), (values.swapaxes(0, 1),))
        return values

    def at_side(self, term: str, side: int, x: Array) -> Array:
        index, moment = divmod(side, 2)
        kernel, table = self.routines.term(term, moment)
        return kernel.map(table[index], x)

    def at_side_vjp(self, term: str, side: int, x: Array, weights: Array) -> Array:
        n = self.sde.model.n
        size = n + self.sde.model.m
        index, moment = divmod(side, 2)
        other_inputs = [x[size:], weights] if term == "jump" else [weights]  # a jump's points end in its sizes
        routine = self.routines.terms_vjp(term, moment=moment)
        return self.gradients(routine, index, x[:n], x[n:size], other_inputs, len(weights))

    def add_vjp(self, term: str, t: float, x: Array, weights: Array, out: Array) -> None:
        model = self.sde.model
        if term in STACKED_TERMS and not getattr(model, term).defined:
            return
        index, moment = self._places[t]
        routine = self.routines.terms_vjp(term, moment=moment)
        out += self.gradients(routine, index, x[: model.n], x[model.n :], [_flattened(weights)], len(weights))

    def summed_vjp(self, index: int, x: Array, weights: Mapping[str, Array]) -> Array:
        n = self.sde.model.n
        flat_weights = [_flattened(term_weights) for term_weights in weights.values()]
        routine = self.routines.terms_vjp(*weights)
        return self.gradients(routine, index, x[:n], x[n:], flat_weights, len(flat_weights[0]))

    def gradients(
        self,
        routine: Routine,
        index: int,
        states: Array,
        controls: Array,
        other_inputs: Sequence[Array],
        sets: int,
        resolve_kinks: bool = True,
    ) -> Array:
        """Run a kernel of gradients for one step, on the states, the controls and then its other inputs.

        Some of those have a leading axis of length `sets`, and so does the result.
        """

        def gradients_at(u: Array) -> Array:
            result = np.empty((sets, len(states) + len(u), states.shape[1]))
            routine.kernel(routine.table[index], (states, u, *other_inputs), (result,))
            return result

        return self.around_kinks(gradients_at, controls) if resolve_kinks else gradients_at(controls)

    def around_kinks(self, gradients_at: Callable[[Array], Array], controls: Array) -> Array:
        """Return the gradients at `controls` `(..., m, rows)`, with those that may lie on a kink moved either way."""
        if self.routines.traces.shape <= Regularity.SMOOTH:
            return gradients_at(controls)
        return mean_around_kinks(gradients_at, controls, self.domain)

    @functools.cached_property
    def _places(self) -> dict[float, tuple[int, int]]:
        """For the start and the stop of each step, the step's index and which of the two it is."""
        places = {}
        for index, time in enumerate(self.sde.time_steps):
            places[time.start] = (index, START)
            places[time.stop] = (index, STOP)
        return places


def mean_around_kinks(gradients_at: Callable[[Array], Array], controls: Array, domain: Domain) -> Array:
    """Return the mean of the gradients just either side of those `controls` `(..., m, rows)` that are suspect."""
    n = len(domain.scale) - controls.shape[-2]
    lower = domain.lower[n:]
    upper = domain.upper[n:]
    is_suspect = (controls == controls.round(_ROUND_DECIMALS)) | (controls == lower) | (controls == upper)
    if not is_suspect.any():
        return gradients_at(controls)

    sizes = np.maximum(np.abs(controls), domain.scale[n:])
    offsets = np.where(is_suspect, _KINK_OFFSET * sizes, 0.0)
    # A control on a bound moves inwards both times.
    up = np.where(controls == upper, -offsets, offsets)
    down = np.where(controls == lower, offsets, -offsets)
    above = gradients_at((controls + up).clip(lower, upper))
    if np.array_equal(up, down):
        return above
    below = gradients_at((controls + down).clip(lower, upper))

    # The model may be defined on only one side.
    mean = np.where(np.isnan(below), above, (above + below) / 2)
    return np.where(np.isnan(above), below, mean)


def _flattened(weights: Array) -> Array:
    """Return weights `(r, *a term's shape, rows)` as `(r, entries, rows)`, which is what a kernel takes."""
    return weights.reshape(len(weights), -1, weights.shape[-1])
