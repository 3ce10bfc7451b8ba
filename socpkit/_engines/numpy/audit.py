"""Check, on the paths of a solver's iterate, everything that its derivatives relied on.

- The *shortcuts* that were guessed for each method's differences, such as its sparsity, must hold on all the paths.
- The states must still be near the scale for which the differences' steps were chosen.
- The derivatives that the user supplied must agree with differences.
- The methods must be continuous. `continuity.py` tests that.

The engine mends the first two by rebuilding its sample. The last two are faults in the model, and raise an error. The
compiled engine uses those two as well. Each test of a derivative takes a random mix of the outputs along a random
direction, so it costs the same for any number of inputs.
"""

from typing import NamedTuple

import numpy as np

from socpkit._core.errors import ProblemError
from socpkit._core.seeds import Stream, generator
from socpkit._core.types import Array, Rule
from socpkit._engines.numpy.continuity import check_continuity
from socpkit._engines.numpy.pilot import state_sizes
from socpkit._engines.numpy.spot_checks import SPOT_PATHS, output_sizes, points_at, spot_steps
from socpkit._engines.numpy.term import Inputs, Term
from socpkit._engines.sampled.paths import Paths, quantiles
from socpkit._engines.sampled.problem import DERIVATIVE_MISFIT, SampledProblem


class AuditTuning(NamedTuple):
    """The tolerances of the audit.

    Attributes
    ----------
    shortcut_error : float
        The relative error of a derivative above which its shortcuts have failed. Differences are far more accurate.
    too_large, too_small : float
        The ratios of a state's size to its scale beyond which the differences' steps no longer suit it.
    zero_state : float
        Below this ratio a state is zero but for rounding, and any scale suits it.
    kink_distance : float
        The share of an input's size by which a point is moved, since paths often rest exactly on a kink.
    short_step : float
        The share of the usual step that is tried as well, since only that is accurate next to a singularity.
    error_quantile : float
        The quantile of a supplied derivative's errors that counts. The paths above it may lie on a kink.
    """

    shortcut_error: float = 1e-5
    too_large: float = 1e3
    too_small: float = 1e-3
    zero_state: float = 1e-12
    kink_distance: float = 0.01
    short_step: float = 1e-4
    error_quantile: float = 0.9


TUNING = AuditTuning()


class BlockAudit(NamedTuple):
    """The result of auditing one block of paths."""

    failed: set[str]  # the terms whose shortcuts do not hold
    misscaled: bool = False  # whether the states are far from their scale
    quantiles: tuple[Array, Array] | None = None  # of the states and controls: a worker sends back these, and no paths


def audit_block(sample: SampledProblem, terms: dict[str, Term], rule: Rule, block: int) -> BlockAudit:
    """Run one block under the rule, and test the shortcuts on it. The first block gets all the other tests too."""
    paths = sample.block_paths(rule, block)
    if not np.isfinite(paths.totals).all():
        return BlockAudit(set())
    failed = failed_shortcuts(sample, terms, paths)
    if block > 0:
        return BlockAudit(failed)
    # The test of continuity trusts the terms' patterns.
    misscaled = audit_model(sample, terms, paths, continuity=not failed)
    return BlockAudit(failed, misscaled, quantiles(paths))


def audit_model(sample: SampledProblem, terms: dict[str, Term], paths: Paths, continuity: bool) -> bool:
    """Raise an error for a wrong supplied derivative and, with `continuity`, for a discontinuous method.

    Return whether the states are far from their scale. If they are far larger, no test is reliable and none is made.
    """
    ratios = state_sizes(paths.states[:, :SPOT_PATHS].swapaxes(1, 2)) / sample.scale[: sample.model.n]
    if (ratios > TUNING.too_large).any():
        return True

    for name, error in supplied_derivative_errors(sample, terms, paths).items():
        if not error <= DERIVATIVE_MISFIT:
            method_name = name.rpartition("_")[0]
            raise ProblemError(
                f"{name} disagrees with differences of {method_name} by {error:.1e}, relative to its size. "
                f"Correct it, or remove it to have the derivative found numerically."
            )
    if continuity:
        check_continuity(sample, terms, paths)
    return bool(((ratios < TUNING.too_small) & (ratios > TUNING.zero_state)).any())


def failed_shortcuts(sample: SampledProblem, terms: dict[str, Term], paths: Paths) -> set[str]:
    """Return the names of the terms whose guessed structure is false at any time on any of these paths."""
    model = sample.model
    rng = generator(0, Stream.PROBE)
    guessed = {name: term for name, term in terms.items() if term.takes_shortcuts}
    weights = {name: _random_weights(term, paths, rng) for name, term in guessed.items()}
    direction = rng.uniform(0.5, 1.5, (model.n + model.m, 1))

    failed = set()
    for step, t in enumerate(sample.sde.evaluation_times):
        x = points_at(paths, step)
        for name, term in guessed.items():
            if term.method.terminal and step != sample.clock.steps:
                continue
            if (term.derivative_error(t, x, direction, weights[name]) > TUNING.shortcut_error).any():
                failed.add(name)
        if not sample.diffuses and model.diffusion(t, x).any():
            failed.add("diffusion")
    return failed


def supplied_derivative_errors(sample: SampledProblem, terms: dict[str, Term], paths: Paths) -> dict[str, float]:
    """Return the relative error of each derivative that the user supplied, by its name."""
    rng = generator(0, Stream.PROBE)
    errors = {}
    for term in terms.values():
        for inputs, derivative in term.supplied.items():
            steps = spot_steps(sample.clock.steps, term)
            by_step = [_supplied_derivative_error(sample, term, inputs, paths, step, rng) for step in steps]
            errors[derivative.name] = float(np.max(by_step))
    return errors


def _supplied_derivative_error(
    sample: SampledProblem, term: Term, inputs: Inputs, paths: Paths, step: int, rng: np.random.Generator
) -> float:
    """Return the relative error of the term's derivative in the states or in the controls, near the paths at a step."""
    n = sample.model.n
    t = sample.sde.evaluation_times[step]
    visited = points_at(paths, step).T[:SPOT_PATHS]
    x = np.resize(visited, (SPOT_PATHS, visited.shape[1])).T  # repeated, if there are too few

    distance = TUNING.kink_distance
    shift = distance * (np.abs(x) + distance * term.domain.scale) * rng.uniform(-1, 1, x.shape)
    within_bounds = term.domain.clip(x + shift) == x + shift
    x = np.where(within_bounds, x + shift, term.domain.clip(x - shift))

    direction = rng.uniform(-1, 1, x.shape)
    if inputs is Inputs.STATE:
        direction[n:] = 0
    else:
        direction[:n] = 0
    weights = _random_weights(term, paths, rng)

    # The short step forgives no rounding, or it would pass any derivative.
    short_errors = term.derivative_error(t, x, TUNING.short_step * direction, weights, inputs, rounding=0.0)
    errors = np.fmin(term.derivative_error(t, x, direction, weights, inputs), short_errors)
    return float(np.quantile(errors, TUNING.error_quantile))


def _random_weights(term: Term, paths: Paths, rng: np.random.Generator) -> Array:
    return rng.uniform(0.5, 1.5, term.outputs) / output_sizes(term, paths)
