"""The seam between the engines and all above them: the problem on fixed noise, forward and backward with weights.

Here paths run along the last axis, as in `Method`. A backward pass takes r sets of weights, and gives r gradients.
"""

import abc
import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, TypeAlias, TypeVar

import attrs
import numpy as np

from socpkit._controls.clock import Clock
from socpkit._controls.rules import Feedback, Schedule, Schedules, Tape, Taped
from socpkit._core.errors import NumericalError
from socpkit._core.seeds import Stream
from socpkit._core.types import Array, Rule, StateFunction
from socpkit._core.workers import spread
from socpkit._engines.base.arrivals import Leaps
from socpkit._engines.base.draw import Draw
from socpkit._engines.base.flows import Linearisation
from socpkit._engines.base.moments import moments
from socpkit._engines.base.noise import Noise
from socpkit._engines.base.paths import Paths, viewed
from socpkit._engines.base.schemes import SCHEMES, Scheme, Span
from socpkit.problems._checked import Model

T = TypeVar("T")
Quadrature: TypeAlias = tuple[Array, Array]  # increments (points, d, rows or 1), and their probabilities (points,)

ENGINES = ("auto", "compiled", "numpy")
OUTPUTS = {"running": ("running_cost", "constraint"), "terminal": ("terminal_cost", "terminal_constraint")}
DERIVATIVE_MISFIT = 1e-4  # the relative error above which a supplied derivative is wrong
GLIMPSE = 4  # paths that stand for all, where only the rough size of things is wanted
_REHEARSAL_PATHS = 128
_CACHED_FLOATS = 2**26  # of noise that is kept between passes: a year of hours of three motions, on the usual paths
_SIDE_BY_SIDE_FLOATS = 2**22  # so that trials take no more memory than a block does


@attrs.frozen(eq=False)
class Sampling:
    """How a problem is to be sampled."""

    clock: Clock
    scheme: str
    source: str | Array  # of the noise
    paths: int
    seed: int
    n_jobs: int = 1
    stream: Stream = Stream.SOLVE
    engine: str = "numpy"  # as asked for: one of ENGINES
    favour: bool = True  # whether paths may be weighted, so as to meet rare jumps more often
    linear: Linearisation | None = None  # for the exponential scheme, once a pilot has found it

    @property
    def rehearsal(self) -> "Sampling":
        """A few paths on noise of their own, on which an engine tries its assumptions."""
        paths = min(self.paths, _REHEARSAL_PATHS)
        return attrs.evolve(self, source="antithetic", paths=paths, seed=0, n_jobs=1, stream=Stream.PROBE)


class Pass(NamedTuple):
    """What a backward pass over one block gives."""

    totals: Array  # (1 + k, paths)
    gradients: Array  # (r, steps, m, paths); for a schedule, summed into one path
    glimpse: Paths  # the first few


class Review(NamedTuple):
    """What an engine finds, on a control's paths, of all that it had assumed."""

    quantiles: tuple[Array, Array] | None = None  # of the states and the controls, if those are finite
    mistaken: bool = False  # the derivatives were wrong, and a fresh sample will have them right
    outgrown: bool = False  # for that or another reason, a solve should go on with a fresh sample


@attrs.define(eq=False, getstate_setstate=False, slots=False)
class Sample(abc.ABC):
    """An engine writes the abstract methods. The others work through the blocks of paths with those."""

    engine: ClassVar[str]
    frees_interpreter: ClassVar[bool] = False  # whether its passes let other threads run

    model: Model
    sampling: Sampling
    scale: Array  # (n + m,): the typical size of each state and control
    noise_reads: Array  # (entries of the diffusion, n + m): which of them depends on which input
    diffuses: bool
    _drawn: dict[int, Draw] = attrs.field(init=False, factory=dict)
    _last: tuple[Array, Pass] | None = attrs.field(init=False, default=None)

    @abc.abstractmethod
    def forward(self, rule: Rule, draw: Draw, keep: tuple[Array, Array] | None = None) -> Array:
        """Each path's cost and constraints `(1 + k, paths)`, weighed. The states and controls are written into `keep`.

        A schedule's controls may be given room for one path alone.
        """

    @abc.abstractmethod
    def backward(self, rule: Rule, weights: Array, block: int) -> Pass:
        """The gradients of the totals, under `weights` `(r, 1 + k, paths or 1)`, in each step's control."""

    @abc.abstractmethod
    def step(self, index: int, x: Array, increments: Array) -> tuple[Array, Array]:
        """From points `(n + m, rows)`: the next states `(n, rows)`, and the step's share of the totals."""

    @abc.abstractmethod
    def step_back(
        self, index: int, x: Array, noise: Quadrature, costate: StateFunction | None, weights: Array
    ) -> Array:
        """The mean gradient `(n + m, rows)` of the share under `weights` `(1 + k,)`, plus the next state's value.

        `costate` is the slope of that value. With one point of noise this is exact, and else right to the step's order.
        """

    @abc.abstractmethod
    def pull(self, index: int, x: Array, weights: Mapping[str, Array]) -> Array:
        """The gradients `(r, n + m, rows)` of the drift, diffusion, running and terminal outputs, weighted by name."""

    @abc.abstractmethod
    def jump(self, half: int, x: Array) -> Array:
        """The jump `(n, rows)` in a half of a step, at points `(n + m + sources, rows)`."""

    @abc.abstractmethod
    def jump_back(self, half: int, x: Array, weights: Array) -> Array:
        """Its gradients `(r, n + m, rows)`, under `weights` `(r, n, rows)`."""

    @abc.abstractmethod
    def review(self, rule: Rule, final: bool) -> Review:
        """Raises a `ProblemError` for a wrong supplied derivative, or for a jump, which derivatives cannot see."""

    @abc.abstractmethod
    def around(self, guess: Rule, **changes: Any) -> "Sample":
        """A fresh sample, suited to the paths of this guess, which keeps whatever the reviews have taught.

        The `changes` are to its sampling.
        """

    @abc.abstractmethod
    def derivative_errors(self, paths: Paths) -> dict[str, float]:
        """The relative error of each supplied derivative."""

    @abc.abstractmethod
    def check_continuity(self, paths: Paths) -> None:
        """Raise a `ProblemError` where a method jumps between visited points."""

    @abc.abstractmethod
    def failure(self, rule: Rule) -> NumericalError:
        """Replay a run that gave non-finite values, to name the method, the time and the state at fault."""

    def __getstate__(self) -> dict[str, Any]:
        """Only the fields travel. Workers make their own noise."""
        return {field.name: getattr(self, field.name) for field in attrs.fields(type(self))} | {
            "_drawn": {},
            "_last": None,
        }

    @property
    def clock(self) -> Clock:
        return self.sampling.clock

    @property
    def control_scale(self) -> Array:
        return self.scale[self.model.n :]

    @property
    def noiseless(self) -> bool:
        """Whether all paths are the same."""
        return not (self.diffuses or self.model.settings.start or self.model.jump)

    @functools.cached_property
    def scheme(self) -> Scheme:
        kernels = max(map(len, self.flows)) - 2 if self.flows and self.diffuses else 0
        return SCHEMES[self.sampling.scheme](self.model, self.noise_reads, not self.diffuses, kernels)

    @functools.cached_property
    def flows(self) -> list[Array]:
        return self.sampling.linear.flows(self.clock) if self.sampling.linear else []

    @functools.cached_property
    def landings(self) -> list[Array] | None:
        return self.sampling.linear.landings(self.clock) if self.sampling.linear and self.model.jump else None

    @functools.cached_property
    def noise(self) -> Noise:
        model, how, scheme = self.model, self.sampling, self.scheme
        source, paths = ("plain", 1) if self.noiseless else (how.source, how.paths)
        width = max(model.n, model.m, model.d * (1 + scheme.inner)) * max(1, scheme.supports // 2)
        width *= 1 + int(sum(each.rate for each in model.settings.jumps) * self.clock.horizon / self.clock.steps)
        needs = self.diffuses, scheme.needs_signs, scheme.inner, how.favour
        return Noise(model.settings, source, self.clock, paths, model.d, how.seed, how.stream, width, *needs)

    @functools.cached_property
    def times(self) -> list[float]:
        return self.clock.times.tolist()

    @functools.cached_property
    def spans(self) -> list[Span]:
        flows = self.flows or itertools.repeat(None)
        return list(map(Span, *moments(self.model, self.clock), self.clock.lengths.tolist(), flows))

    @functools.cached_property
    def readings(self) -> list[float]:
        """The time at which the methods are read for each of `times`."""
        return [*(span.start for span in self.spans), self.spans[-1].stop]

    def resampled(self, **changes: Any) -> "Sample":
        return attrs.evolve(self, sampling=attrs.evolve(self.sampling, **changes))

    def thinned(self, paths: int) -> "Sample":
        """The same problem on at most so many paths."""
        if self.noise.paths <= paths:
            return self
        source = "matched" if isinstance(self.noise.source, str) else self.noise.source[:, :paths]
        return self.resampled(source=source, paths=paths, n_jobs=1)

    def fresh(self, paths: int, key: int) -> "Sample":
        """The same problem on other noise, which is independent for each key below 2³²."""
        return self.resampled(paths=paths, seed=(self.sampling.seed << 32) + key, stream=Stream.DRAWN)

    def over_blocks(self, work: Callable[[int], T], *rules: Rule) -> Iterator[T]:
        """The work runs those rules. Threads serve where neither they nor the engine call the user's code."""
        ours = (isinstance(rule, Schedule) or (isinstance(rule, Feedback) and rule.is_network) for rule in rules)
        threads = self.frees_interpreter and all(ours)
        return spread(work, self.noise.blocks, self.sampling.n_jobs, batched=True, threads=threads)

    def drawn(self, block: int) -> Draw:
        if block in self._drawn:
            return self._drawn[block]
        noise = self.noise
        drawn = noise.draw(block)
        floats = noise.steps * noise.paths * noise.dim * (1 + noise.inner)
        if noise.stream in (Stream.SOLVE, Stream.DRAWN) and (block == 0 or floats <= _CACHED_FLOATS):
            self._drawn[block] = drawn
        return drawn

    def leaps(self, draw: Draw) -> Leaps:
        return Leaps(
            self.model.n, draw.arrivals.rounds if draw.arrivals else {}, self.jump, self.jump_back, self.landings
        )

    @staticmethod
    def glimpse(states: Array, controls: Array, draw: Draw, totals: Array) -> Paths:
        """The first few paths of a pass, which must not keep all the others alive."""
        parts = states, np.broadcast_to(controls, (*controls.shape[:2], states.shape[-1])), draw.increments, totals
        few = [part[..., :GLIMPSE].copy() for part in parts]
        return viewed(*few, None if draw.weights is None else draw.weights[:GLIMPSE])  # type: ignore[call-arg]

    def block_totals(self, rule: Rule, block: int) -> Array:
        return self.forward(rule, self.drawn(block))

    def block_paths(self, rule: Rule, block: int, first: int | None = None) -> Paths:
        return self._simulated(rule, [self.drawn(block).first(first)])

    def _simulated(self, rule: Rule, draws: list[Draw], increments: Array | None = None) -> Paths:
        """On those draws side by side, whose `increments` may be at hand in one piece."""
        edges, steps, model = np.cumsum([0, *(draw.count for draw in draws)]).tolist(), self.clock.steps, self.model
        shape, shared = (steps, model.m, edges[-1]), isinstance(rule, Schedule)
        states, totals = np.empty((steps + 1, model.n, edges[-1])), np.empty((1 + model.k, edges[-1]))
        controls = np.empty((steps, model.m, 1) if shared else shape)
        for draw, own in zip(draws, map(slice, edges, edges[1:]), strict=False):
            totals[:, own] = self.forward(rule, draw, (states[..., own], controls if shared else controls[..., own]))
        if increments is None:
            increments = draws[0].increments if len(draws) == 1 else np.dstack([draw.increments for draw in draws])
        weights = None
        if any(draw.weights is not None for draw in draws):
            weights = np.hstack([np.ones(draw.count) if draw.weights is None else draw.weights for draw in draws])
        return viewed(states, np.broadcast_to(controls, shape) if shared else controls, increments, totals, weights)

    @functools.cached_property
    def _all_drawn(self) -> tuple[list[Draw], Array]:
        """Whoever holds all the paths has room for all their noise."""
        draws, edges = [self.drawn(block) for block in self.noise.blocks], self.noise.edges.tolist()
        whole = np.dstack([draw.increments for draw in draws])
        self._drawn = {
            block: attrs.evolve(draw, increments=whole[..., edges[block] : edges[block + 1]])
            for block, draw in enumerate(draws)
        }
        return list(self._drawn.values()), whole

    def totals(self, rule: Rule) -> Array:
        """Each path's cost and constraints, `(1 + k, paths)`."""
        return np.hstack(list(self.over_blocks(functools.partial(self.block_totals, rule), rule)))

    def fall(self, old: Rule, new: Rule, multiplier: Array) -> tuple[float, float]:
        """How much lower the Lagrangian is under the new rule, and the standard error of that."""
        falls = np.r_[1.0, multiplier] @ (self.totals(old) - self.totals(new))
        return float(falls.mean()), float(self.noise.standard_error(falls))

    def means(self, rule: Rule) -> Array:
        """The cost and the constraints, `(1 + k,)`."""
        return (
            np.sum(list(self.over_blocks(functools.partial(self._block_sums, rule), rule)), axis=0) / self.noise.paths
        )

    def _block_sums(self, rule: Rule, block: int) -> Array:
        return self.block_totals(rule, block).sum(axis=1)

    def paths(self, rule: Rule, first: int | None = None) -> Paths:
        """All the paths, or the first few."""
        if first is None:
            return self._simulated(rule, *self._all_drawn)
        if first <= GLIMPSE and (known := self._known(rule)):
            return known.glimpse.first(first)
        starts = enumerate(self.noise.edges[:-1].tolist())
        return self._simulated(
            rule, [self.drawn(block).first(first - start) for block, start in starts if start < first]
        )

    def gradients(self, rule: Rule) -> tuple[Array, Array]:
        """`means`, and their gradients: `(1 + k, steps, m)` for a schedule, else each path's, along a last axis."""
        passes = self.over_blocks(functools.partial(self._block_gradients, rule), rule)
        if not isinstance(rule, Schedule):
            totals, gradients, _ = zip(*passes, strict=True)
            return np.hstack(totals).sum(axis=1) / self.noise.paths, np.concatenate(gradients, axis=-1)
        total = self._known(rule) or functools.reduce(_added, passes)
        self._last = rule.values.copy(), total
        return total.totals[:, 0] / self.noise.paths, total.gradients[..., 0] / self.noise.paths

    def _block_gradients(self, rule: Rule, block: int) -> Pass:
        """With the totals summed, so that a worker sends little back."""
        found = self.backward(rule, np.eye(1 + self.model.k)[..., None], block)
        return found._replace(totals=found.totals.sum(axis=1, keepdims=True))

    def taped(self, tape: Callable[[Array], Tape], weights: Array) -> tuple[Array, list[Array]]:
        """The totals, and the means of what the tapes sum up in a backward pass under `weights` `(1 + k,)`."""
        totals, sums = zip(*self.over_blocks(functools.partial(self._block_taped, tape, weights)), strict=True)
        return np.hstack(totals), [np.sum(parts, axis=0) / self.noise.paths for parts in zip(*sums, strict=True)]

    def _block_taped(self, tape: Callable[[Array], Tape], weights: Array, block: int) -> tuple[Array, Sequence[Array]]:
        rule = Taped(self.clock, tape(self.drawn(block).increments.swapaxes(1, 2)), self.model.controls)
        return self.backward(rule, weights[None, :, None], block).totals, rule.tape.sums()

    def _known(self, rule: Rule) -> Pass | None:
        """The last backward pass, if it was for this schedule: solvers and the verdict ask for the same one."""
        if self._last is not None and isinstance(rule, Schedule) and np.array_equal(rule.values, self._last[0]):
            return self._last[1]
        return None

    def side_by_side(self, rule_of: Callable[[Array, int], Rule], options: Array, block: int = 0) -> Array:
        """The totals `(1 + k, options, paths)` of many controls in one pass, on the paths of one block.

        `rule_of(options, paths)` is a rule that gives each option its own run of `paths` rows. An option that the
        model refuses with an exception gets NaN: these are our guesses, and may lie outside its domain.
        """
        count, paths = len(options), int(np.diff(self.noise.edges)[block])
        if count == 1 or count * paths * self.noise.width * self.clock.steps <= _SIDE_BY_SIDE_FLOATS:
            with contextlib.suppress(Exception):
                return self.forward(rule_of(options, paths), self.drawn(block).tiled(count)).reshape(-1, count, paths)
        if count == 1:
            return np.full((1 + self.model.k, 1, paths), np.nan)
        return np.hstack([self.side_by_side(rule_of, half, block) for half in np.array_split(options, 2)])

    def schedules(self, controls: Array) -> Array:
        """`side_by_side` for schedules `(options, steps, m)`, on all the paths."""

        def rule_of(some: Array, paths: int) -> Rule:
            return Schedules(self.clock, np.repeat(some.transpose(1, 2, 0), paths, axis=2))

        return np.concatenate([self.side_by_side(rule_of, controls, block) for block in self.noise.blocks], axis=2)


def _added(first: Pass, second: Pass) -> Pass:
    return Pass(first.totals + second.totals, first.gradients + second.gradients, first.glimpse)
