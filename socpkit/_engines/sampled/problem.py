"""A problem on a fixed set of paths: the one class through which the layers above use an engine.

With the noise fixed, the cost and the constraints are deterministic functions of the control (a sample average
approximation). `SampledProblem` gives their values, their gradients and the paths themselves. It splits the paths into
blocks that fit in memory, spreads those over workers, and runs `Passes` on each. An engine is a subclass that supplies
the transition, and checks whatever it assumed in building that.

Paths run along the last axis. There are n states, m controls and k constraints on totals. A path's *totals* are its
cost and those k constraints. Its *outputs* are the totals followed by the rows of the path constraint. A *rule* is a
schedule, or any function from (t, states) to controls.
"""

import abc
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, ClassVar, NamedTuple, TypeVar

import attrs
import numpy as np

from socpkit._controls.clock import Clock
from socpkit._controls.rules import Feedback, Schedule
from socpkit._core.cores import map_on_cores
from socpkit._core.errors import NumericalError
from socpkit._core.progress import with_progress
from socpkit._core.seeds import Stream
from socpkit._core.types import Array, Rule
from socpkit._core.workers import spread
from socpkit._engines.differences import Domain
from socpkit._engines.noise.block import NoiseBlock, joined_weights
from socpkit._engines.noise.cache import NoiseCache
from socpkit._engines.noise.source import NoiseSource
from socpkit._engines.sampled.discretisation import Discretisation
from socpkit._engines.sampled.limited_passes import LimitedPasses
from socpkit._engines.sampled.outcomes import Outcomes
from socpkit._engines.sampled.passes import BackwardResult, Passes
from socpkit._engines.sampled.path_grid import PathGrid, path_grid
from socpkit._engines.sampled.paths import FEW_PATHS, Paths, as_paths
from socpkit._engines.sampled.projected_passes import ProjectedPasses
from socpkit._engines.stages.base import Stages
from socpkit._engines.stages.continuous import ContinuousStages
from socpkit._engines.stages.feasible import FeasibleSet
from socpkit._engines.stages.projection import Projection
from socpkit._engines.transitions.base import PathWeights, Trajectory, Transition
from socpkit._engines.transitions.discretised import DiscretisedSde
from socpkit._engines.transitions.evaluator import TermEvaluator
from socpkit.measures import Measure
from socpkit.measures._base import weighs_finite
from socpkit.problems._checked import Model

T = TypeVar("T")

DERIVATIVE_MISFIT = 1e-4  # the relative error above which a derivative that the user supplied is wrong
UNBOUNDED_COST = -1e100  # no choice of units explains a cost below this
FOR_TAILS = 10  # times the paths that would do for a mean, where a measure rests on a tail

_PATHS_FOR_GAINS = 512  # enough to tell how sensitive a measure is, to within a factor of about two


class EngineMismatch(NumericalError):
    """A run failed on the compiled engine, and would not on NumPy's. Whoever made the sample should change engines."""


class EngineReview(NamedTuple):
    """What an engine finds when it tests its assumptions on the paths of a control."""

    quantiles: tuple[Array, Array] | None = None  # of the states and the controls, for a fan chart, if they are finite
    wrong_derivatives: bool = False  # the derivatives were wrong there, and a rebuilt sample will have them right
    needs_rebuild: bool = False  # for that or another reason, a solve should go on with a rebuilt sample


class SumsToDifferentiate(NamedTuple):
    """Which sums of the measures a backward pass differentiates."""

    total_factors: Array  # (r, 1 + k)
    row_factors: Array  # (rows,), for the first sum
    weights: PathWeights | None  # of all the paths. `None` lets each block take them from its own outputs


class _LastGradients(NamedTuple):
    schedule: Array
    row_factors: Array
    result: BackwardResult


@attrs.define(eq=False, getstate_setstate=False, slots=False)
class SampledProblem(abc.ABC):
    """A model with its grid, its scheme and its noise.

    Attributes
    ----------
    scale : ndarray, shape (n + m,)
        The typical size of each state and control.
    diffusion_pattern : ndarray of bool, shape (entries of the diffusion, n + m)
        Which entry of the diffusion depends on which state or control.
    diffuses : bool
        False if the diffusion is zero everywhere.
    """

    engine: ClassVar[str]

    model: Model
    discretisation: Discretisation
    scale: Array
    diffusion_pattern: Array
    diffuses: bool

    # Solvers and checks often ask about the same control in turn, so the latest answers are kept.
    _last_outcomes: tuple[Rule, Outcomes] | None = attrs.field(init=False, default=None)
    _last_gradients: _LastGradients | None = attrs.field(init=False, default=None)

    def __getstate__(self) -> dict[str, Any]:
        """Send a worker only the fields. It draws its own noise, and builds its own transition."""
        fields = {field.name: getattr(self, field.name) for field in attrs.fields(type(self))}
        return fields | {"_last_outcomes": None, "_last_gradients": None}

    # What an engine supplies

    @property
    @abc.abstractmethod
    def transition(self) -> Transition:
        """One step of the problem, with its vector-Jacobian product."""

    @property
    @abc.abstractmethod
    def evaluator(self) -> TermEvaluator:
        """The derivatives of the model's single terms."""

    @abc.abstractmethod
    def review(self, rule: Rule, final: bool) -> EngineReview:
        """Test the engine's assumptions on the paths of a rule, which is the solver's last one if `final`.

        Raise a `ProblemError` for a wrong supplied derivative, or for a method that is not continuous.
        """

    @abc.abstractmethod
    def rebuilt(self, guess: Rule, **changes: Any) -> "SampledProblem":
        """Return a sample that suits the paths of this guess, with those `changes` to its discretisation.

        It keeps whatever the reviews have taught.
        """

    @abc.abstractmethod
    def derivative_errors(self, paths: Paths) -> dict[str, float]:
        """Return the relative error of each derivative that the user supplied, by its name."""

    @abc.abstractmethod
    def check_continuity(self, paths: Paths) -> None:
        """Raise a `ProblemError` if a method is not continuous between the points that the paths visit."""

    @abc.abstractmethod
    def failure(self, rule: Rule) -> NumericalError:
        """Replay a run whose values are not finite, and return an error that names the method, time and state."""

    def confirm_values(self, paths: Paths) -> None:  # noqa: B027
        """Raise an `EngineMismatch` if the engine's values differ from those of the user's methods on these paths."""

    @property
    def has_separable_kinks(self) -> bool:
        """Whether the model has kinks, and each depends on one control alone. Only a traced model can tell."""
        return False

    def expect_many_passes(self) -> None:  # noqa: B027
        """Prepare for hundreds of backward passes, which repay any effort to make them fast."""

    def engine_is_at_fault(self, rule: Rule) -> bool:
        """Return whether a run is not finite here, though it is finite with the user's own methods."""
        return False

    def _failure_of_sums(self, rule: Rule) -> NumericalError:
        """Return the error for a run in which all the methods were finite, so that a measure or a sum is at fault."""
        outcomes = self.outcomes(rule)
        for output, measure in outcomes.risk_measures.items():
            values = outcomes.finite(output)
            if not weighs_finite(measure, values):
                return NumericalError(
                    f"{measure!r} or its derivative is not finite, on values from {values.min():.6g} to "
                    f"{values.max():.6g}. Let its weigh serve any finite values, and equal ones too."
                )
        if outcomes.values[0] < UNBOUNDED_COST:
            return NumericalError(
                f"The cost fell to {outcomes.values[0]:.3g}. Either the problem is unbounded, or under so large a "
                f"control the time step's error passes for a gain. Bound the control, or start from a smaller one."
            )
        return NumericalError("The cost or its derivatives overflowed. Rescale the problem, or shorten the horizon.")

    # The grid and the noise

    @property
    def clock(self) -> Clock:
        """The grid of times."""
        return self.discretisation.clock

    @functools.cached_property
    def times(self) -> list[float]:
        """The grid's times, as a list."""
        return self.clock.times.tolist()

    @property
    def control_scale(self) -> Array:
        """The typical size of each control, `(m,)`."""
        return self.scale[self.model.n :]

    @property
    def noiseless(self) -> bool:
        """Whether all paths are the same."""
        return not (self.diffuses or self.model.settings.start or self.model.jump or self.discretisation.histories)

    @functools.cached_property
    def sde(self) -> DiscretisedSde:
        """The scheme and the time steps, from which an engine builds its transition."""
        given = self.discretisation
        return DiscretisedSde(
            self.model, self.clock, given.scheme_type, self.diffusion_pattern, self.diffuses, given.linearisation
        )

    @functools.cached_property
    def domain(self) -> Domain:
        """The sizes and the bounds of the states and controls, which set the widths of finite differences."""
        return Domain.of(self.model, self.scale)

    @functools.cached_property
    def noise(self) -> NoiseSource:
        """The source of the noise, which also fixes the blocks. A problem with no noise has one path."""
        given = self.discretisation
        return NoiseSource(
            settings=self.model.settings,
            source="plain" if self.noiseless else given.source,
            clock=self.clock,
            paths=1 if self.noiseless else given.paths,
            dim=self.model.d,
            seed=given.seed,
            stream=given.stream,
            floats_per_step=self.sde.floats_per_step,
            diffuses=self.diffuses,
            needs_signs=self.sde.scheme.needs_signs,
            inner_sets=self.sde.scheme.inner_sets,
            oversample_jumps=given.oversample_jumps and self.model.takes_weights,
            histories=given.histories,
        )

    def noise_block(self, block: int) -> NoiseBlock:
        """Return the noise of one block. A solve runs the same paths many times, so its noise is kept if it fits."""
        return self._noise_cache.block(block, self._drawn)

    def blocks_to_draw_early(self) -> range:
        """Return the blocks that another thread may draw before any pass does, and keep them once they are drawn."""
        if not (self.draws_on_any_thread and self._noise_cache.has_room_for_all):
            return range(0)
        self._noise_cache.expect_reuse()
        return self.noise.blocks

    def hand_noise_to(self, successor: "SampledProblem") -> None:
        """Share the kept noise with a sample that takes this one's place, or free it if that one has other noise."""
        same_use = successor.discretisation.derivatives == self.discretisation.derivatives  # `_drawn` may depend on it
        if same_use and successor.noise.draws_the_same_as(self.noise):
            successor._noise_cache = self._noise_cache
        else:
            self._noise_cache.clear()

    @functools.cached_property
    def _noise_cache(self) -> NoiseCache:
        return NoiseCache(self.noise)

    def _drawn(self, block: int) -> NoiseBlock:
        return self.noise.draw(block)

    @functools.cached_property
    def passes(self) -> Passes:
        """The forward and the backward pass over one block."""
        if self.model.restricts_paths:
            return LimitedPasses(self.transition, self.path_grid, self.domain, self.feasible)
        if self.projection is not None:
            return ProjectedPasses(self.transition, self.path_grid, self.domain, self.projection)
        return Passes(self.transition, self.path_grid, self.domain)

    @property
    def projection(self) -> Projection | None:
        """The map from a solver's controls to the allowed ones, or `None` if all within the bounds are allowed."""
        return Projection(self.feasible, self.domain) if self.model.projects_controls else None

    @property
    def stages(self) -> Stages:
        """The steps as the stages of a Markov decision process."""
        return self.feasible.stages if "feasible" in vars(self) else ContinuousStages(self.transition)

    @functools.cached_property
    def feasible(self) -> FeasibleSet:
        """The controls that the hard limits allow."""
        return FeasibleSet(self.stages)

    def map_blocks(self, work: Callable[[int], T], *rules: Rule) -> Iterator[T]:
        """Yield `work(block)` for each block in order, from `n_jobs` workers. The work runs those `rules`.

        The workers are threads if neither the transition nor the rules call the user's code, and otherwise processes.
        With one worker, blocks that run wholly in machine code are still shared among the cores.
        """
        threads = not self.transition.calls_user_code and all(map(_is_our_own, rules))
        if self.model.kept_limits is not None and self.model.kept_limits.varying_bounds:
            threads = False
        blocks = self.noise.blocks
        is_machine_code = len(rules) > 0 and all(map(self.passes.runs_in_one_call, rules))
        if self.discretisation.n_jobs == 1 and is_machine_code and self.draws_on_any_thread:
            results = map_on_cores(work, blocks)
        else:
            results = spread(work, blocks, self.discretisation.n_jobs, batched=True, threads=threads)
        return iter(with_progress(results, len(blocks), "block of paths"))

    @property
    def draws_on_any_thread(self) -> bool:
        """Whether other threads may draw the noise, unasked. They may not if the user's code draws or steps."""
        settings = self.model.settings
        laws = [settings.start, *(source._law for source in settings.jumps)]
        return not (self.transition.calls_user_code or any(law and law.calls_user_code for law in laws))

    # The constraints and the measures

    @functools.cached_property
    def path_grid(self) -> PathGrid:
        """The rows of the path constraint."""
        return path_grid(self.model, self.clock)

    @property
    def bounds(self) -> tuple[Array, Array]:
        """The lower and upper bounds of all the constraints, each `(k + rows,)`."""
        on_totals = self.model.constraints
        lower = np.concatenate([on_totals.lower, self.path_grid.lower])
        upper = np.concatenate([on_totals.upper, self.path_grid.upper])
        return lower, upper

    @property
    def only_mean_totals(self) -> bool:
        """Whether there is no path constraint and no measure of risk, so that all values are sums over the blocks."""
        return not self.model.measures and len(self.path_grid) == 0

    def per_output(self, columns: Sequence[T] | Array) -> list[T]:
        """Return one item for each output, from one for the cost, each constraint and each path constraint."""
        total_count = 1 + self.model.k
        return [*columns[:total_count], *list(columns[total_count:]) * len(self.path_grid.sides)]

    @functools.cached_property
    def measures(self) -> list[Measure]:
        """The smoothed measure of each output, or none if all are means."""
        return self.per_output([measure._smoothed() for measure in self.model.measures])

    # The same problem on other paths

    def resampled(self, **changes: Any) -> "SampledProblem":
        """Return the same problem with those changes to its discretisation, and the same assumptions."""
        return self._sharing_limits(attrs.evolve(self, discretisation=attrs.evolve(self.discretisation, **changes)))

    def _sharing_limits(self, other: "SampledProblem") -> "SampledProblem":
        """Return another sample of this problem, with any work on the limits that holds for it too."""
        same_steps = other.clock is self.clock and other.discretisation.scheme == self.discretisation.scheme
        if same_steps and ("feasible" in vars(self) or self.model.projects_controls):
            other.feasible = self.feasible
        return other

    def thinned(self, paths: int) -> "SampledProblem":
        """Return the same problem on at most that many paths."""
        if self.noise.paths <= paths:
            return self
        source = "matched" if isinstance(self.noise.source, str) else self.noise.source[:, :paths]
        return self.resampled(source=source, paths=paths, n_jobs=1)

    @property
    def has_other_paths(self) -> bool:
        """Whether `fresh` gives different paths. It cannot if there is no noise, or if the user gave the increments."""
        return not self.noiseless and self.noise.kind != "given"

    def fresh(self, paths: int, key: int) -> "SampledProblem":
        """Return the same problem on other noise, which is independent for each key below 2³².

        Histories cannot be added to. So they give a random subset, or all of them once if that many are asked for.
        """
        if self.discretisation.histories is not None:
            paths = min(paths, len(self.discretisation.histories))
        seed = (self.discretisation.seed << 32) + key
        return self.resampled(paths=paths, seed=seed, stream=Stream.DRAWN)

    def paths_for_measures(self, paths: int) -> int:
        """Return how many paths serve this model's measures as well as `paths` would serve a mean."""
        return paths * FOR_TAILS if self.model.tail < 1 else paths

    # Values

    def means(self, rule: Rule) -> Array:
        """Return the values `(1 + k,)` of the cost and of the constraints on totals, under their measures."""
        if not self.only_mean_totals:
            return self.outcomes(rule).values[: 1 + self.model.k].copy()
        sums = self.map_blocks(functools.partial(self._block_sums, rule), rule)
        return np.sum(list(sums), axis=0) / self.noise.paths

    def totals(self, rule: Rule) -> Array:
        """Return each path's contribution `(1 + k, paths)` to those values."""
        return self.totals_of(self.outcomes(rule))

    def totals_of(self, outcomes: Outcomes) -> Array:
        """Return the same from outcomes that are at hand."""
        among = np.arange(1 + self.model.k) if len(self.path_grid) else None
        return outcomes.contributions(among=among)

    def outcomes(self, rule: Rule) -> Outcomes:
        """Return the outputs of all the paths together, with their measures."""
        outcomes = self._known_outcomes(rule)
        if outcomes is not None:
            return outcomes
        self._last_outcomes = None  # frees its memory for the new ones
        outcomes = self.joined_outcomes(self.map_blocks(functools.partial(self.block_outputs, rule), rule))
        if not self.only_mean_totals:
            outcomes.outputs.setflags(write=False)
            self._last_outcomes = (rule, outcomes)
        return outcomes

    def block_outputs(self, rule: Rule, block: int) -> tuple[Array, Array]:
        """Return the outputs of one block, and the weights of its paths."""
        noise = self.noise_block(block)
        return self.passes.outputs(rule, noise), noise.path_weights

    def joined_outcomes(self, blocks: Iterable[tuple[Array, Array]]) -> Outcomes:
        """Return the outcomes of several results of `block_outputs`."""
        outputs, weights = zip(*blocks, strict=True)
        return self.outcomes_of(np.hstack(outputs), joined_weights(weights))

    def outcomes_of(self, outputs: Array, path_weights: Array | None) -> Outcomes:
        """Return the outcomes of some paths' outputs, or of their totals alone."""
        offsets = self.discretisation.offsets
        return Outcomes(outputs, self.measures, 0.0 if offsets is None else offsets[: len(outputs)], path_weights)

    def _block_sums(self, rule: Rule, block: int) -> Array:
        noise = self.noise_block(block)
        return noise.reweighted(self.passes.outputs(rule, noise)).sum(axis=1)

    def _known_outcomes(self, rule: Rule) -> Outcomes | None:
        if self._last_outcomes is None:
            return None
        last_rule, outcomes = self._last_outcomes
        if isinstance(rule, Schedule) and isinstance(last_rule, Schedule):
            return outcomes if np.array_equal(rule.values, last_rule.values) else None
        return outcomes if rule is last_rule else None

    # Gradients

    def gradients(self, rule: Rule, row_factors: Array | None = None) -> tuple[Array, Array]:
        """Return `means` and their gradients in each step's control.

        For a schedule the gradients are `(1 + k, steps, m)`. For a policy each path has its own, along a last axis.
        With `row_factors` `(rows,)`, the first gradient is of the cost plus those multiples of the rows.
        """
        if row_factors is None:
            row_factors = np.zeros(len(self.path_grid))
        last = self._known_gradients(rule)
        if last is not None and np.array_equal(row_factors, last.row_factors):
            result = last.result
        else:
            result = self.backward(rule, np.eye(1 + self.model.k), row_factors)
        values = result.outputs[:, 0] / self.noise.paths if self.only_mean_totals else self.means(rule)
        if not isinstance(rule, Schedule):
            return values, result.gradients
        self._last_gradients = _LastGradients(rule.values.copy(), row_factors, result)
        return values, result.gradients[..., 0] / self.noise.paths

    def backward(self, rule: Rule, total_factors: Array, row_factors: Array) -> BackwardResult:
        """Run one backward pass over all the blocks, for r sums of the measures. The outputs are summed over paths.

        `total_factors` `(r, 1 + k)` multiply the totals. `row_factors` `(rows,)` add the rows to the first sum.
        """
        outcomes = self.outcomes(rule) if self.model.measures else None
        weights = None if outcomes is None else outcomes.backward_weights(total_factors, row_factors, self.path_grid)
        work = functools.partial(self._block_backward, rule, SumsToDifferentiate(total_factors, row_factors, weights))
        results = self.map_blocks(work, rule)
        if isinstance(rule, Schedule):
            return functools.reduce(_summed, results)
        outputs, gradients, first_paths = zip(*results, strict=True)
        return BackwardResult(np.sum(outputs, axis=0), np.concatenate(gradients, axis=-1), first_paths[0])

    def block_weights(self, wanted: SumsToDifferentiate, block: int, noise: NoiseBlock, outputs: Array) -> PathWeights:
        """Return the weights from which the backward pass over one block starts, given that block's `outputs`."""
        if wanted.weights is None:
            outcomes = self.outcomes_of(outputs, noise.weights)
            return outcomes.backward_weights(wanted.total_factors, wanted.row_factors, self.path_grid)
        own_paths = slice(*self.noise.edges[block : block + 2])
        return wanted.weights.mapped(lambda weights: weights if weights.shape[-1] == 1 else weights[..., own_paths])

    def _block_backward(self, rule: Rule, wanted: SumsToDifferentiate, block: int) -> BackwardResult:
        noise = self.noise_block(block)
        result = self.passes.backward(rule, noise, functools.partial(self.block_weights, wanted, block, noise))
        # Only the sums go back, so that a worker has little to send.
        return result._replace(outputs=noise.reweighted(result.outputs).sum(axis=1, keepdims=True))

    def _known_gradients(self, rule: Rule) -> _LastGradients | None:
        last = self._last_gradients
        if last is not None and isinstance(rule, Schedule) and np.array_equal(rule.values, last.schedule):
            return last
        return None

    # Paths

    def paths(self, rule: Rule, first: int | None = None) -> Paths:
        """Return all the paths under a rule, or only the `first` few."""
        if first is None:
            increments = self._all_increments()
            return self._simulated(rule, [self.noise_block(block) for block in self.noise.blocks], increments)
        last = self._known_gradients(rule)
        if last is not None and first <= FEW_PATHS:
            return last.result.first_paths.first(first)
        starts = enumerate(self.noise.edges[:-1].tolist())
        blocks = [self.noise_block(block).first(first - start) for block, start in starts if start < first]
        return self._simulated(rule, blocks)

    def block_paths(self, rule: Rule, block: int, first: int | None = None) -> Paths:
        """Return the paths of one block, or only its `first` few."""
        return self._simulated(rule, [self.noise_block(block).first(first)])

    def with_gains(self, paths: Paths, rule: Rule) -> Paths:
        """Return the rule's `paths` with their `gains` filled in, which a few paths alone cannot tell."""
        if not self.model.measures:
            return paths
        is_cheap = isinstance(rule, Schedule) or self._known_outcomes(rule) is not None
        sample = self if is_cheap else self.thinned(self.paths_for_measures(_PATHS_FOR_GAINS))
        gains = np.nan_to_num(sample.outcomes(rule).gains, nan=1, posinf=1)
        return attrs.evolve(paths, gains=gains)

    def _simulated(self, rule: Rule, blocks: list[NoiseBlock], increments: Array | None = None) -> Paths:
        """Return the paths on those blocks side by side. Their `increments` may already be joined."""
        count = sum(block.paths for block in blocks)
        states, controls, *_ = self.passes.empty_trajectory(rule, count)
        totals = np.empty((1 + self.model.k, count))
        start = 0
        for block in blocks:
            columns = slice(start, start + block.paths)
            block_controls = controls if self.passes.shares_controls(rule) else controls[..., columns]
            block_totals = self.passes.forward(rule, block, Trajectory(states[..., columns], block_controls))
            totals[:, columns] = block.reweighted(block_totals)
            start = columns.stop

        if self.passes.shares_controls(rule):
            controls = np.broadcast_to(controls, (self.clock.steps, self.model.m, count))
        if increments is None:
            increments = blocks[0].increments if len(blocks) == 1 else np.dstack([each.increments for each in blocks])
        weights = joined_weights([block.path_weights for block in blocks])
        return as_paths(states, controls, increments, totals, weights)

    def _all_increments(self) -> Array:
        """Return the increments of all the blocks, and keep them. Whoever holds all the paths has room for that."""
        cache = self._noise_cache
        if cache.all_increments is not None:
            return cache.all_increments
        mapper = map_on_cores if self.draws_on_any_thread else map
        return cache.join(mapper(self.noise_block, self.noise.blocks))


def _is_our_own(rule: Rule) -> bool:
    """Return whether a rule runs none of the user's code."""
    return isinstance(rule, Schedule) or (isinstance(rule, Feedback) and rule.stacked is not None)


def _summed(first: BackwardResult, second: BackwardResult) -> BackwardResult:
    return BackwardResult(first.outputs + second.outputs, first.gradients + second.gradients, first.first_paths)
