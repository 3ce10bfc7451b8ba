"""Check, on the paths of a finished solve, everything that its derivatives relied on."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import attrs
import numpy as np

from socpkit._core.errors import ProblemError
from socpkit._core.seeds import Stream, generator
from socpkit._core.types import Array, Rule
from socpkit._engines.differences import Domain, jacobian
from socpkit._engines.numpy.pilot import state_sizes
from socpkit._engines.numpy.term import Part, Term
from socpkit._engines.sampled.paths import Paths, quantiles
from socpkit._engines.sampled.problem import DERIVATIVE_MISFIT, SampledProblem
from socpkit.problems._method import Method

_SHORTCUT_MISFIT = 1e-5
_SPOT_PATHS = 32
_ZOOM = 16
_CLOSER = 1e-4  # of a step
_UNDERFLOW = 1e-300  # below this, even a smooth function moves in steps
_FINEST = 1e-20  # of a step: next to a singularity at zero, a steep rise looks like a jump until then
_SIZE_LEVELS = np.array([1e-4, 0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99])  # of the sizes that are tried for thinning
_OTHER_SIZE = 0.01  # the relative change of a size, which moves a step that depends on it


class Findings(NamedTuple):
    failed: set[str]  # terms whose shortcuts do not hold
    misscaled: bool = False  # the states are far from the size that the differences were tuned for
    quantiles: tuple[Array, Array] | None = None  # a worker sends back these, and no paths


def audit_block(sample: SampledProblem, terms: dict[str, Term], rule: Rule, block: int) -> Findings:
    """Every block answers for the shortcuts, and the first for all else."""
    paths = sample.block_paths(rule, block)
    if not np.isfinite(paths.totals).all():
        return Findings(set())
    failed = failed_shortcuts(sample, terms, paths)
    if block:
        return Findings(failed)
    return Findings(failed, audit_model(sample, terms, paths, continuity=not failed), quantiles(paths))


def audit_model(sample: SampledProblem, terms: dict[str, Term], paths: Paths, continuity: bool) -> bool:
    """Raise for a wrong supplied derivative, and if asked for a jump. Gives whether the states are misscaled."""
    ratio = state_sizes(paths.states[:, :_SPOT_PATHS].swapaxes(1, 2)) / sample.scale[: sample.model.n]
    if not (ratio > 1e3).any():
        for name, misfit in derivative_misfits(sample, terms, paths).items():
            if not misfit <= DERIVATIVE_MISFIT:
                raise ProblemError(
                    f"{name} disagrees with differences of {name[:-3]} by {misfit:.1e}, relative to its size. "
                    f"Correct it, or remove it to have the derivative found numerically."
                )
        if continuity:
            check_continuity(sample, terms, paths)
    return bool(((ratio > 1e3) | ((ratio < 1e-3) & (ratio > 1e-12))).any())


def failed_shortcuts(sample: SampledProblem, terms: dict[str, Term], paths: Paths) -> set[str]:
    """The terms whose guessed structure is false somewhere on these paths."""
    model, rng, failed = sample.model, generator(0, Stream.PROBE), set()
    terms = {name: term for name, term in terms.items() if term.takes_shortcuts}
    weights = {name: rng.uniform(0.5, 1.5, term.outputs) / _sizes(term, paths) for name, term in terms.items()}
    direction = rng.uniform(0.5, 1.5, (model.n + model.m, 1))
    for step, t in enumerate(sample.sde.evaluation_times):
        x = _point(paths, step)
        for name, term in terms.items():
            due = step == sample.clock.steps or not term.method.terminal
            if due and (term.misfit(t, x, direction, weights[name]) > _SHORTCUT_MISFIT).any():
                failed.add(name)
        if not sample.diffuses and model.diffusion(t, x).any():
            failed.add("diffusion")
    return failed


def _point(paths: Paths, step: int) -> Array:
    """`(n + m, paths)`. The last control still holds at the final time."""
    return np.concatenate([paths.states[step].T, paths.controls[min(step, len(paths.controls) - 1)].T])


def _sizes(term: Term, paths: Paths) -> Array:
    """The size of each output, so that one in small units is checked as closely as one in large units."""
    x = _point(paths, len(paths.controls) // 2)[:, :_SPOT_PATHS]
    x = np.hstack([x, term.domain.clip(x + 0.1 * term.domain.scale)])
    sizes = np.abs(term.method(0.0, x)).reshape(term.outputs, -1).max(axis=1)
    return np.where(sizes > 0, sizes, 1.0)


def _spot_steps(sample: SampledProblem, term: Term) -> list[int]:
    steps = sample.clock.steps
    return [steps] if term.method.terminal else sorted({steps // 4, steps // 2, 3 * steps // 4, steps - 1})


def derivative_misfits(sample: SampledProblem, terms: dict[str, Term], paths: Paths) -> dict[str, float]:
    """The relative error of each supplied derivative. A few paths may sit on a kink, so they are passed over."""
    model, rng, misfits = sample.model, generator(0, Stream.PROBE), {}
    for term in terms.values():
        for part, derivative in term.supplied.items():
            gaps = []
            for step in _spot_steps(sample, term):
                x = np.resize(_point(paths, step).T[:_SPOT_PATHS], (_SPOT_PATHS, model.n + model.m)).T
                nudge = 0.01 * (np.abs(x) + 0.01 * term.domain.scale) * rng.uniform(-1, 1, x.shape)
                x = np.where(term.domain.clip(x + nudge) == x + nudge, x + nudge, term.domain.clip(x - nudge))
                direction = rng.uniform(-1, 1, x.shape)
                direction[slice(model.n, None) if part is Part.STATE else slice(model.n)] = 0
                weights = rng.uniform(0.5, 1.5, term.outputs) / _sizes(term, paths)
                t = sample.sde.evaluation_times[step]
                # Next to a singularity only a far shorter step is accurate. It must agree with nothing forgiven.
                closer = term.misfit(t, x, _CLOSER * direction, weights, part, noise=0.0)
                gap = np.fmin(term.misfit(t, x, direction, weights, part), closer)
                gaps.append(np.quantile(gap, 0.9))
            misfits[derivative.name] = float(np.max(gaps))
    return misfits


def check_continuity(sample: SampledProblem, terms: dict[str, Term], paths: Paths) -> None:
    """Look for a jump between visited points, in the inputs that the control can move."""
    model = sample.model
    visited = np.hstack([_point(paths, step)[:, :_SPOT_PATHS] for step in {0, len(paths.controls) // 2}])
    jumps = _jump_terms(sample, terms["drift"].domain, visited)
    moved = _moved_by_control(model.n, [terms["drift"], terms["diffusion"], *jumps])[:, None]
    for term in (*terms.values(), *jumps):
        rounding = 1e-9 * _sizes(term, paths) + _UNDERFLOW
        for step in _spot_steps(sample, term):
            x = _point(paths, step)
            x = x[:, np.unique(np.r_[x.argmin(axis=1), x.argmax(axis=1), : min(x.shape[1], 4)])[:_SPOT_PATHS]]
            others = np.hstack([np.roll(x, 1, axis=1), x[:, ::-1], visited[:, :1] + 0 * x, visited[:, -1:] + 0 * x])
            start = np.tile(x, 4)
            jump = _find_jump(term, sample.sde.evaluation_times[step], start, np.where(moved, others, start), rounding)
            if jump is not None:
                place = term.method.place(sample.sde.evaluation_times[step], jump)
                raise ProblemError(
                    f"{term.method.name} jumps at {place}, which derivatives cannot see. "
                    f"Smooth it: for an indicator such as y > a, use scipy.special.expit((y - a) / width). "
                    f"For the chance of that, return y - a, and measure it by socpkit.measures.Probability()."
                )
    if jumps:
        _check_thinning(sample, terms["drift"].domain, visited[:, -1:], moved)


def _check_thinning(sample: SampledProblem, domain: Domain, x: Array, moved: Array) -> None:
    """Look for a step in the jump whose place depends on the size, as where the control sets an arrival's chance.

    The mean over sizes then has a slope that no path shows, so even a control that visits no such step is misled.
    """
    jump, t = sample.model.all_methods["jump"], sample.sde.evaluation_times[sample.clock.steps // 2]
    reach = domain.scale * np.eye(len(x))[:, np.flatnonzero(moved)]
    ends = domain.clip(x - reach), domain.clip(x + reach)

    def step_for(size: Array) -> Array | None:
        term = Term(_with_size(jump, size), {}, domain)
        rounding = 1e-9 * np.nan_to_num(np.abs(term.method(t, np.hstack(ends))), posinf=0).max(axis=1) + _UNDERFLOW
        return _find_jump(term, t, *ends, rounding)

    sources = sample.model.settings.jumps
    for source, one_hot in zip(sources, np.eye(len(sources)), strict=True):
        levels = np.tile(_SIZE_LEVELS, (source._law.dim, 1))
        sizes = np.unique(source._law(levels, generator(0, Stream.PROBE)))
        if len(sizes) < 2:
            continue
        for size in np.outer(sizes, one_hot):
            try:
                place = step_for(size)
                beside = None if place is None else step_for(size * (1 + _OTHER_SIZE))
            except Exception:  # the points are our own, and may lie outside the model's domain
                continue
            if place is not None and beside is not None and (np.abs(beside - place) > 1e-9 * domain.scale[:, 0]).any():
                raise ProblemError(
                    f"jump is not continuous at {jump.place(t, np.r_[place, size])}, and derivatives cannot see "
                    f"that. For an arrival that counts with a chance such as u, write "
                    f"scipy.special.expit((u - size) / width) in place of size < u, with a width near 0.02."
                )


def _jump_terms(sample: SampledProblem, domain: Domain, visited: Array) -> list[Term]:
    """The jump as a function of the states and the controls, for each example of its sizes."""
    jump, terms = sample.model.jump, []
    if jump is None or jump.sizes is None:
        return []
    for size in np.unique(jump.sizes.T, axis=0):
        method = _with_size(jump, size)
        slopes = jacobian(method, domain, sample.sde.evaluation_times[0], domain.clip(visited + 0.01 * domain.scale))
        terms.append(Term(method, {}, domain, (slopes != 0).any(axis=2)))
    return terms


def _with_size(jump: Method, size: Array) -> Method:
    return attrs.evolve(jump, function=functools.partial(_sized, jump.function, size), sizes=None)


def _sized(jump: Callable[..., Any], size: Array, t: float, y: Array, u: Array) -> Any:
    return jump(t, y, u, np.tile(size, (len(y), 1)))


def _moved_by_control(n: int, dynamics: list[Term]) -> Array:
    feeds = np.any([term.dependence().reshape(n, -1, len(term.domain.scale)).any(axis=1) for term in dynamics], axis=0)
    moved = np.arange(feeds.shape[1]) >= n
    while (reached := feeds[:, moved].any(axis=1) & ~moved[:n]).any():
        moved[:n] |= reached
    return moved


def _find_jump(term: Term, t: float, start: Array, stop: Array, rounding: Array) -> Array | None:
    """Zoom in on the least even piece of each segment. Only at a jump does the unevenness survive."""
    fractions, last = np.linspace(0, 1, _ZOOM + 1), np.zeros(start.shape[1])
    while (np.abs(stop - start) > _FINEST * term.domain.step(start) + 1e-14 * np.abs(start)).any() or not last.any():
        points = term.domain.clip((start[..., None] + (stop - start)[..., None] * fractions).reshape(len(start), -1))
        values = term.method(t, points).reshape(term.outputs, -1)
        if values.shape[1] == 1:
            return None
        rises = np.diff(values.reshape(term.outputs, -1, _ZOOM + 1))
        uneven = np.abs(rises - rises.mean(axis=2, keepdims=True))
        floor = np.maximum(rounding, 1e-7 * np.abs(values).max(axis=1))
        uneven = np.where(uneven > floor[:, None, None], uneven, 0).max(axis=0)
        alive = np.flatnonzero(uneven.max(axis=1) > last / 2)
        if not len(alive):
            return None
        piece = alive * (_ZOOM + 1) + uneven[alive].argmax(axis=1)
        start, stop, last = points[:, piece], points[:, piece + 1], uneven[alive].max(axis=1)
    return start[:, 0]
