"""Look for a discontinuity in the user's methods, such as an indicator `y > a` in a cost.

The derivative along each path cannot see one, though the mean over paths has a slope from it. A solver would then
converge to a wrong answer, so a discontinuity raises an error that names its place. It is harmless in an input that the
control cannot influence, such as an outside price, so only the other inputs are searched.

The search runs along segments between points that the paths have visited. It divides each segment into pieces, and
zooms in on the piece whose rise differs most from the mean rise. For a continuous method that difference shrinks with
the pieces, and at a discontinuity it does not. A point x stacks n states and m controls.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import attrs
import numpy as np

from socpkit._core.errors import ProblemError
from socpkit._core.seeds import Stream, generator
from socpkit._core.types import Array
from socpkit._engines.differences import Domain, jacobian
from socpkit._engines.numpy.spot_checks import SPOT_PATHS, output_sizes, points_at, spot_steps
from socpkit._engines.numpy.term import Term
from socpkit._engines.sampled.paths import Paths
from socpkit._engines.sampled.problem import SampledProblem
from socpkit.problems._method import Method


class ContinuityTuning(NamedTuple):
    """The settings of the search.

    Attributes
    ----------
    pieces : int
        The pieces into which a segment is divided at each level.
    shortest_piece : float
        The share of a finite difference's step at which the search ends. Next to a singularity at zero, a steep rise
        looks like a discontinuity until then.
    input_rounding : float
        The share of an input's value at which it ends too, since floats are no finer.
    smallest_gap, smallest_local_gap : float
        A discontinuity counts if it is above the first share of the output's usual size, and the second of its values
        on the segments. Less may be rounding.
    underflow : float
        Below this value even a smooth function moves in steps.
    size_quantiles : tuple of float
        The quantiles of a jump's size at which thinning is looked for.
    size_change : float
        The relative change of such a size, which moves a discontinuity that depends on it.
    least_shift : float
        The share of an input's scale by which the discontinuity must then move.
    steady_change : float
        The share by which a steady gap may change from one level to the next. That of u**0.05 changes by more.
    """

    pieces: int = 16
    shortest_piece: float = 1e-20
    input_rounding: float = 1e-14
    smallest_gap: float = 1e-9
    smallest_local_gap: float = 1e-7
    underflow: float = 1e-300
    size_quantiles: tuple[float, ...] = (1e-4, 0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99)
    size_change: float = 0.01
    least_shift: float = 1e-9
    steady_change: float = 0.05


TUNING = ContinuityTuning()


def check_continuity(sample: SampledProblem, terms: dict[str, Term], paths: Paths) -> None:
    """Raise a `ProblemError` if a method is discontinuous between the points of these paths."""
    domain = terms["drift"].domain
    visited = np.hstack([points_at(paths, step)[:, :SPOT_PATHS] for step in {0, len(paths.controls) // 2}])
    jump_terms = _jump_terms(sample, domain, visited)
    controllable = _controllable_inputs(sample.model.n, [terms["drift"], terms["diffusion"], *jump_terms])

    for term in (*terms.values(), *jump_terms):
        smallest_gaps = TUNING.smallest_gap * output_sizes(term, paths) + TUNING.underflow
        for step in spot_steps(sample.clock.steps, term):
            t = sample.sde.evaluation_times[step]
            starts, stops = segments_between(points_at(paths, step), visited, controllable)
            place = find_discontinuity(term, t, starts, stops, smallest_gaps)
            if place is not None:
                raise ProblemError(
                    f"{term.method.name} jumps at {term.method.describe_point(t, place)}, which derivatives cannot "
                    f"see. Smooth it: for an indicator such as y > a, use scipy.special.expit((y - a) / width). "
                    f"For the chance of that, return y - a, and measure it by socpkit.measures.Probability()."
                )
    if jump_terms:
        _check_thinning(sample, domain, visited[:, -1:], controllable)


def _controllable_inputs(n: int, dynamics: list[Term]) -> Array:
    """Return whether each input `(n + m,)` is a control, or a state that a control reaches through the dynamics."""
    inputs = len(dynamics[0].domain.scale)
    by_term = [term.dependence().reshape(n, -1, inputs).any(axis=1) for term in dynamics]
    return reached_by_controls(np.any(by_term, axis=0))


def reached_by_controls(state_depends_on: Array) -> Array:
    """Return the same from which of the next states depend on which input, `(n, n + m)`."""
    n, inputs = state_depends_on.shape
    controllable = np.arange(inputs) >= n
    while True:
        newly_reached = state_depends_on[:, controllable].any(axis=1) & ~controllable[:n]
        if not newly_reached.any():
            return controllable
        controllable[:n] |= newly_reached


def segments_between(x: Array, visited: Array, controllable: Array) -> tuple[Array, Array]:
    """Return the two ends `(n + m, segments)` of segments along which only the `controllable` inputs change.

    They start at the extremes among the points x, and at the first few of them. They lead to each other, and to two
    points that were `visited` at other times.
    """
    first_few = np.arange(min(x.shape[1], 4))
    chosen = np.unique(np.concatenate([x.argmin(axis=1), x.argmax(axis=1), first_few]))
    x = x[:, chosen[:SPOT_PATHS]]
    targets = [
        np.roll(x, 1, axis=1),
        x[:, ::-1],
        np.broadcast_to(visited[:, :1], x.shape),
        np.broadcast_to(visited[:, -1:], x.shape),
    ]
    starts = np.tile(x, len(targets))
    return starts, np.where(controllable[:, None], np.hstack(targets), starts)


def find_discontinuity(
    term: Term, t: float, starts: Array, stops: Array, smallest_gaps: Array, steady: bool = False
) -> Array | None:
    """Return a point `(n + m,)` on the segments at which an output jumps by over its smallest gap, or else `None`.

    With `steady`, the gap must have stopped changing as the pieces shrink. That of a pole or of a steep root does not.
    """
    fractions = np.linspace(0, 1, TUNING.pieces + 1)
    gaps = np.zeros(starts.shape[1])  # the largest on each segment, at the level before
    while True:
        points = starts[..., None] + (stops - starts)[..., None] * fractions
        points = term.domain.clip(points.reshape(len(starts), -1))
        values = term.method(t, points).reshape(term.outputs, -1)
        if values.shape[1] == 1:  # the method is constant
            return None

        rises = np.diff(values.reshape(term.outputs, -1, len(fractions)))
        excess = np.abs(rises - rises.mean(axis=2, keepdims=True))
        magnitudes = np.nan_to_num(np.abs(values), posinf=0) if steady else np.abs(values)
        floors = np.maximum(smallest_gaps, TUNING.smallest_local_gap * magnitudes.max(axis=1))
        excess = np.where(excess > floors[:, None, None], excess, 0).max(axis=0)  # (segments, pieces)
        suspects = np.flatnonzero(excess.max(axis=1) > gaps / 2)
        is_steady = np.abs(excess.max(axis=1) - gaps)[suspects] <= TUNING.steady_change * gaps[suspects]
        if not len(suspects):
            return None

        worst_pieces = suspects * len(fractions) + excess[suspects].argmax(axis=1)
        starts = points[:, worst_pieces]
        stops = points[:, worst_pieces + 1]
        gaps = excess[suspects].max(axis=1)
        resolution = TUNING.shortest_piece * term.domain.step(starts) + TUNING.input_rounding * np.abs(starts)
        if not (np.abs(stops - starts) > resolution).any():
            places = starts[:, is_steady] if steady else starts
            return places[:, 0] if places.size else None


# The user's `jump` method, which also takes the sizes of an arrival from each source.


def _jump_terms(sample: SampledProblem, domain: Domain, visited: Array) -> list[Term]:
    """Return the jump as a term in the states and the controls alone, once for each example of its sizes."""
    jump = sample.model.jump
    if jump is None or jump.sizes is None:
        return []
    x = domain.clip(visited + 0.01 * domain.scale)  # off the paths, where a factor of zero might hide a dependence
    terms = []
    for size in np.unique(jump.sizes.T, axis=0):
        method = _with_fixed_size(jump, size)
        slopes = jacobian(method, domain, sample.sde.evaluation_times[0], x)
        terms.append(Term(method, {}, domain, pattern=(slopes != 0).any(axis=2)))
    return terms


def _with_fixed_size(jump: Method, size: Array) -> Method:
    return attrs.evolve(jump, function=functools.partial(_call_with_size, jump.function, size), sizes=None)


def _call_with_size(jump: Callable[..., Any], size: Array, t: float, y: Array, u: Array) -> Any:
    return jump(t, y, u, np.tile(size, (len(y), 1)))


def _check_thinning(sample: SampledProblem, domain: Domain, x: Array, controllable: Array) -> None:
    """Raise an error for a discontinuity of the jump whose place depends on the size, within a scale of the point x.

    That is how a control thins arrivals, as in `size < u`. The mean over sizes then has a slope that no path shows, so
    even a control that visits no such discontinuity is misled.
    """
    jump = sample.model.all_methods["jump"]
    t = sample.sde.evaluation_times[sample.clock.steps // 2]
    moves = domain.scale * np.eye(len(x))[:, np.flatnonzero(controllable)]
    starts = domain.clip(x - moves)
    stops = domain.clip(x + moves)

    def discontinuity_for(size: Array) -> Array | None:
        term = Term(_with_fixed_size(jump, size), {}, domain)
        values = np.nan_to_num(np.abs(term.method(t, np.hstack([starts, stops]))), posinf=0)
        return find_discontinuity(term, t, starts, stops, TUNING.smallest_gap * values.max(axis=1) + TUNING.underflow)

    for size in _sizes_to_try(sample):
        try:
            place = discontinuity_for(size)
            if place is None:
                continue
            shifted = discontinuity_for(size * (1 + TUNING.size_change))
        except Exception:  # the points are our own, and may lie outside the model's domain
            continue
        if shifted is not None and (np.abs(shifted - place) > TUNING.least_shift * domain.scale[:, 0]).any():
            raise ProblemError(
                f"jump is not continuous at {jump.describe_point(t, np.concatenate([place, size]))}, and "
                f"derivatives cannot see that. For an arrival that counts with a chance such as u, write "
                f"scipy.special.expit((u - size) / width) in place of size < u, with a width near 0.02."
            )


def _sizes_to_try(sample: SampledProblem) -> list[Array]:
    """Return the sizes `(sources,)` of some single arrivals, from each source whose size is random."""
    sources = sample.model.settings.jumps
    arrivals: list[Array] = []
    for source, unit_vector in zip(sources, np.eye(len(sources)), strict=True):
        levels = np.tile(TUNING.size_quantiles, (source._law.dim, 1))
        sizes = np.unique(source._law(levels, generator(0, Stream.PROBE)))
        if len(sizes) > 1:
            arrivals.extend(np.outer(sizes, unit_vector))
    return arrivals
