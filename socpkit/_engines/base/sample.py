"""The seam between the engines and all above them: the problem on fixed noise, forward and backward with weights.

Here paths run along the last axis, as in `Method`. A backward pass takes r sets of weights, and gives r gradients.
"""

import abc
import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, TypeAlias, TypeVar

import attrs
import numpy as np

from socpkit._controls.rules import Feedback, Schedule, Schedules, Tape, Taped
from socpkit._core.errors import NumericalError
from socpkit._core.seeds import Stream
from socpkit._core.types import Array, Rule, StateFunction
from socpkit._core.workers import spread
from socpkit._engines.base.arrivals import Leaps
from socpkit._engines.base.draw import Draw, joined_weights, weighted_outputs
from socpkit._engines.base.paths import Paths, viewed
from socpkit._engines.base.reading import Reading, Weights
from socpkit._engines.base.setting import Setting

T = TypeVar("T")
Quadrature: TypeAlias = tuple[Array, Array]  # increments (points, d, rows or 1), and their probabilities (points,)
Weigh: TypeAlias = Callable[[Array], Weights]
BlockWeigh: TypeAlias = Callable[[int, Draw, Array], Weights]

OUTPUTS = {"running": ("running_cost", "constraint"), "terminal": ("terminal_cost", "terminal_constraint")}
DERIVATIVE_MISFIT = 1e-4  # the relative error above which a supplied derivative is wrong
FEW_PATHS = 4  # paths that stand for all, where only the rough size of things is wanted
FOR_TAILS = 10  # times the paths that would do for a mean
_GAUGE_PATHS = 512
_SIDE_BY_SIDE_FLOATS = 2**22  # so that trials take no more memory than a block does


class EngineMismatch(NumericalError):
    """A run failed on the compiled engine, and would not on NumPy's. Whoever made the sample should change engines."""


class Pass(NamedTuple):
    """What a backward pass over one block gives."""

    outputs: Array  # (1 + k + rows, paths)
    gradients: Array  # (r, steps, m, paths); for a schedule, summed into one path
    glimpse: Paths  # the first few


class Review(NamedTuple):
    """What an engine finds, on a control's paths, of all that it had assumed."""

    quantiles: tuple[Array, Array] | None = None  # of the states and the controls, if those are finite
    mistaken: bool = False  # the derivatives were wrong, and a fresh sample will have them right
    outgrown: bool = False  # for that or another reason, a solve should go on with a fresh sample


@attrs.define(eq=False, getstate_setstate=False, slots=False)
class Sample(Setting, abc.ABC):
    """An engine writes the abstract methods. The others work through the blocks of paths with those."""

    engine: ClassVar[str]
    frees_interpreter: ClassVar[bool] = False  # whether its passes let other threads run

    _last: tuple[Array, Pass] | None = attrs.field(init=False, default=None)
    _read: dict[str, Any] = attrs.field(init=False, factory=dict)  # the last reading, which `charged` ones share

    @abc.abstractmethod
    def forward(self, rule: Rule, draw: Draw, keep: tuple[Array, Array] | None = None) -> Array:
        """Each path's cost and constraints `(1 + k, paths)`. The states and controls are written into `keep`.

        A schedule's controls may be given room for one path alone.
        """

    @abc.abstractmethod
    def backward(self, rule: Rule, weigh: Weigh, draw: Draw) -> Pass:
        """The gradients in each step's control, under the weights that `weigh` gives to the block's outputs."""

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
    def at_side(self, term: str, side: int, x: Array) -> Array:
        """The jump or the path constraint, at a step's start or end, and at points that hold all its inputs."""

    @abc.abstractmethod
    def at_side_back(self, term: str, side: int, x: Array, weights: Array) -> Array:
        """Its gradients `(r, n + m, rows)`, under `weights` `(r, outputs, rows or 1)`."""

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

    def fails_alone(self, rule: Rule) -> bool:
        """Whether a run is not finite here, though it is with the user's own methods."""
        return False

    def __getstate__(self) -> dict[str, Any]:
        """Only the fields travel. Workers make their own noise."""
        return {field.name: getattr(self, field.name) for field in attrs.fields(type(self))} | {
            "_drawn": {},
            "_last": None,
            "_read": {},
        }

    def resampled(self, **changes: Any) -> "Sample":
        return attrs.evolve(self, sampling=attrs.evolve(self.sampling, **changes))

    def charged(self, multiplier: Array, penalty: Array) -> "Sample":
        """The same sample, whose cost holds the augmented Lagrangian of the path constraints."""
        charge, twin = attrs.evolve(self.path, multiplier=multiplier, penalty=penalty), object.__new__(type(self))
        vars(twin).update(vars(self), sampling=attrs.evolve(self.sampling, charge=charge), _last=None)
        return twin

    def anchored(self, rule: Rule, values: Array) -> "Sample":
        """With its measures shifted, so that they have these `values` `(1 + k + rows,)` under the rule."""
        shifts = np.nan_to_num(values - self.read(rule).values, posinf=0, neginf=0)
        return self.resampled(offsets=shifts + (0 if self.sampling.offsets is None else self.sampling.offsets))

    def enough(self, paths: int) -> int:
        """The paths that serve this model's measures as so many would serve a mean."""
        return paths * (FOR_TAILS if self.model.tail < 1 else 1)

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

    def leaps(self, draw: Draw) -> Leaps:
        jump, back = (functools.partial(way, "jump") for way in (self.at_side, self.at_side_back))
        rounds = draw.arrivals.rounds if draw.arrivals else {}
        return Leaps(self.model.n, rounds, jump, back, self.landings, self.balances)

    def with_path(self, totals: Array, draw: Draw, point: Callable[[int], Array]) -> Array:
        """A block's outputs, from its totals and its `point` `(n + m, paths)` at any side."""
        if not len(self.path):
            return totals
        outputs = np.empty((len(totals) + len(self.path), draw.count))
        rows = outputs[len(totals) :]
        for own, side in zip(self.path.by_side(rows), self.path.sides.tolist(), strict=True):
            own[:] = self.at_side("path_constraint", side, point(side))
        outputs[: len(totals)] = totals
        outputs[0, ~np.isfinite(rows.sum(axis=0))] = np.nan  # a lost path counts
        return outputs

    def pull_path(self, side: int, x: Array, weights: Weights, draw: Draw, adjoint: Array) -> None:
        """Add what the path constraints at a side bring to the `adjoint` `(r, n + m, paths)`."""
        if side in weights.sides:
            adjoint[:1] += self.at_side_back("path_constraint", side, x, draw.favoured(weights.sides[side][None]))

    @staticmethod
    def glimpse(states: Array, controls: Array, draw: Draw, totals: Array) -> Paths:
        """The first few paths of a pass, which must not keep all the others alive."""
        controls = np.broadcast_to(controls, (*controls.shape[:2], states.shape[-1]))
        parts = states, controls, draw.increments, draw.weighed(totals)
        few = [part[..., :FEW_PATHS].copy() for part in parts]
        return viewed(*few, None if draw.weights is None else draw.weights[:FEW_PATHS])  # type: ignore[call-arg]

    def outputs(self, rule: Rule, draw: Draw) -> Array:
        """`forward`, with the rows of the path constraints below the totals."""
        if not len(self.path):
            return self.forward(rule, draw)
        steps, model = self.clock.steps, self.model
        kept = np.empty((steps + 1, model.n, draw.count)), np.empty((steps, model.m, draw.count))
        return self.with_path(self.forward(rule, draw, kept), draw, functools.partial(point_at, *kept))

    def _block_outputs(self, rule: Rule, block: int) -> tuple[Array, Array]:
        """With the weights of the block's paths."""
        draw = self.drawn(block)
        return self.outputs(rule, draw), draw.path_weights

    def block_paths(self, rule: Rule, block: int, first: int | None = None) -> Paths:
        return self._simulated(rule, [self.drawn(block).first(first)])

    def _simulated(self, rule: Rule, draws: list[Draw], increments: Array | None = None) -> Paths:
        """On those draws side by side, whose `increments` may be at hand in one piece."""
        edges, steps, model = np.cumsum([0, *(draw.count for draw in draws)]).tolist(), self.clock.steps, self.model
        shape, shared = (steps, model.m, edges[-1]), isinstance(rule, Schedule)
        states, totals = np.empty((steps + 1, model.n, edges[-1])), np.empty((1 + model.k, edges[-1]))
        controls = np.empty((steps, model.m, 1) if shared else shape)
        for draw, own in zip(draws, map(slice, edges, edges[1:]), strict=False):
            keep = states[..., own], controls if shared else controls[..., own]
            totals[:, own] = draw.weighed(self.forward(rule, draw, keep))
        if increments is None:
            increments = draws[0].increments if len(draws) == 1 else np.dstack([draw.increments for draw in draws])
        weights = joined_weights([draw.path_weights for draw in draws])
        return viewed(states, np.broadcast_to(controls, shape) if shared else controls, increments, totals, weights)

    def reading(self, outputs: Array, weights: Array | None) -> Reading:
        offsets = self.sampling.offsets
        return Reading(outputs, self.measures, 0.0 if offsets is None else offsets[: len(outputs)], weights)

    def joined_reading(self, blocks: Iterable[tuple[Array, Array]]) -> Reading:
        """From each block's outputs and the weights of its paths."""
        outputs, weights = zip(*blocks, strict=True)
        return self.reading(np.hstack(outputs), joined_weights(weights))

    def read(self, rule: Rule) -> Reading:
        """Of all the paths together, since no block alone can tell a measure."""
        if not self._has_read(rule):
            self._read.clear()
            found = self.joined_reading(self.over_blocks(functools.partial(self._block_outputs, rule), rule))
            if not self.streams:
                found.raw.setflags(write=False)
                self._read.update(rule=rule, reading=found)
            return found
        return self._read["reading"]

    def _has_read(self, rule: Rule) -> bool:
        last = self._read.get("rule")
        both = isinstance(rule, Schedule) and isinstance(last, Schedule)
        return np.array_equal(rule.values, last.values) if both else rule is last  # type: ignore[attr-defined, union-attr]

    @property
    def streams(self) -> bool:
        """Whether all its values are sums over the blocks."""
        return not (self.model.measures or len(self.path))

    def _totals_of(self, reading: Reading) -> Array:
        """`(1 + k, paths)`, with any charge in the cost."""
        count, charge = 1 + self.model.k, self.sampling.charge
        if charge is None:
            return reading.shares(among=np.arange(count) if len(self.path) else None)
        rows = reading.values[count:]
        priced = np.flatnonzero(prices := charge.prices(rows))
        shares = reading.shares(among=np.r_[np.arange(count), count + priced])
        shares[0] += charge._charge(rows) + prices[priced] @ (shares[count:] - rows[priced, None])
        return shares[:count].copy()

    def totals(self, rule: Rule) -> Array:
        """Each path's share in the cost and the constraints, `(1 + k, paths)`."""
        return self._totals_of(self.read(rule))

    def means(self, rule: Rule) -> Array:
        """The cost and the constraints, `(1 + k,)`."""
        if not self.streams:
            (found, rows), charge = np.split(self.read(rule).values.copy(), [1 + self.model.k]), self.sampling.charge
            found[0] += 0 if charge is None else charge._charge(rows)
            return found
        sums = self.over_blocks(functools.partial(self._block_sums, rule), rule)
        return np.sum(list(sums), axis=0) / self.noise.paths

    def _block_sums(self, rule: Rule, block: int) -> Array:
        draw = self.drawn(block)
        return draw.weighed(self.outputs(rule, draw)).sum(axis=1)

    def gauged(self, paths: Paths, rule: Rule) -> Paths:
        """With their `gains`, which it takes more than a few of them to tell."""
        if not self.model.measures:
            return paths
        enough = self if isinstance(rule, Schedule) or self._has_read(rule) else self.thinned(self.enough(_GAUGE_PATHS))
        return attrs.evolve(paths, gains=np.nan_to_num(enough.read(rule).gains, nan=1, posinf=1))

    def paths(self, rule: Rule, first: int | None = None) -> Paths:
        """All the paths, or the first few."""
        if first is None:
            return self._simulated(rule, *self._all_drawn)
        if first <= FEW_PATHS and (known := self._known(rule)):
            return known.glimpse.first(first)
        starts = enumerate(self.noise.edges[:-1].tolist())
        return self._simulated(
            rule, [self.drawn(block).first(first - start) for block, start in starts if start < first]
        )

    def gradients(self, rule: Rule) -> tuple[Array, Array]:
        """`means`, and their gradients: `(1 + k, steps, m)` for a schedule, else each path's, along a last axis."""
        count, charge = 1 + self.model.k, self.sampling.charge
        prices = charge.prices(self.read(rule).values[count:]) if charge else np.zeros(len(self.path))
        total = self._known(rule) or self.pulled(rule, np.eye(count), prices)
        values = total.outputs[:, 0] / self.noise.paths if self.streams else self.means(rule)
        if not isinstance(rule, Schedule):
            return values, total.gradients
        self._last = rule.values.copy(), total
        return values, total.gradients[..., 0] / self.noise.paths

    def pulled(self, rule: Rule, totals: Array, prices: Array) -> Pass:
        """One backward pass, for sums with the factors `totals` `(r, 1 + k)`. The first has `prices` `(rows,)` too."""
        weigh = self._weigher(self.read(rule) if self.model.measures else None, totals, prices)
        passes = self.over_blocks(functools.partial(self._block_pulled, rule, weigh), rule)
        if isinstance(rule, Schedule):
            return functools.reduce(_added, passes)
        outputs, gradients, glimpses = zip(*passes, strict=True)
        return Pass(np.sum(outputs, axis=0), np.concatenate(gradients, axis=-1), glimpses[0])

    def _block_pulled(self, rule: Rule, weigh: BlockWeigh, block: int) -> Pass:
        """With the outputs summed, so that a worker sends little back."""
        draw = self.drawn(block)
        found = self.backward(rule, functools.partial(weigh, block, draw), draw)
        return found._replace(outputs=draw.weighed(found.outputs).sum(axis=1, keepdims=True))

    def _weigher(self, whole: Reading | None, totals: Array, prices: Array) -> BlockWeigh:
        """From a block, its draw and its outputs to its weights. With no reading of the `whole`, its own is taken."""
        factors, edges = (totals, self.path.by_side(prices), self.path.sides), self.noise.edges
        if whole is None:
            return lambda _, draw, outputs: self.reading(outputs, draw.weights).weights(*factors)
        weights = whole.weights(*factors)
        return lambda block, *_: weights.within(slice(edges[block], edges[block + 1]))

    def taped(self, tape: Callable[[Array], Tape], weights: Array) -> tuple[Reading, list[Array]]:
        """The outputs, and the means of what the tapes sum up in a backward pass under `weights` `(1 + k + rows,)`."""
        count, whole = 1 + self.model.k, None
        if self.model.measures and len(self.noise.blocks) > 1:
            whole = self.joined_reading(self.over_blocks(functools.partial(self._block_taped_outputs, tape)))
        weigh = self._weigher(whole, weights[None, :count], weights[count:])
        found, sums = zip(*self.over_blocks(functools.partial(self._block_taped, tape, weigh)), strict=True)
        means = [np.sum(parts, axis=0) / self.noise.paths for parts in zip(*sums, strict=True)]
        return whole or self.joined_reading(found), means

    def _taped_rule(self, tape: Callable[[Array], Tape], draw: Draw) -> Taped:
        return Taped(self.clock, tape(draw.increments.swapaxes(1, 2)), self.model.controls)

    def _block_taped_outputs(self, tape: Callable[[Array], Tape], block: int) -> tuple[Array, Array]:
        return self._block_outputs(self._taped_rule(tape, self.drawn(block)), block)

    def _block_taped(
        self, tape: Callable[[Array], Tape], weigh: BlockWeigh, block: int
    ) -> tuple[tuple[Array, Array], Sequence[Array]]:
        draw = self.drawn(block)
        rule = self._taped_rule(tape, draw)
        outputs = self.backward(rule, functools.partial(weigh, block, draw), draw).outputs
        return (outputs, draw.path_weights), rule.tape.sums()

    def _known(self, rule: Rule) -> Pass | None:
        """The last backward pass, if it was for this schedule: solvers and the verdict ask for the same one."""
        if self._last is not None and isinstance(rule, Schedule) and np.array_equal(rule.values, self._last[0]):
            return self._last[1]
        return None

    def side_by_side(self, rule_of: Callable[[Array, int], Rule], options: Array) -> Array:
        """The `totals` `(1 + k, options, paths)` of many controls in one pass.

        `rule_of(options, paths)` is a rule that gives each option its own run of `paths` rows. An option that the
        model refuses with an exception gets NaN: these are our guesses, and may lie outside its domain.
        """
        count, height = len(options), 1 + self.model.k + len(self.path) * bool(self.sampling.charge)
        paths, run = np.diff(self.noise.edges).tolist(), self.outputs if self.sampling.charge else self.forward
        width = max(self.noise.width * self.clock.steps * max(paths), height * self.noise.paths)
        if count == 1 or count * width <= _SIDE_BY_SIDE_FLOATS:
            with contextlib.suppress(Exception):
                blocks, weights = [], []
                for block, own in enumerate(paths):
                    draw = self.drawn(block)
                    outputs = run(rule_of(options, own), draw.tiled(count))
                    blocks.append(outputs.reshape(height, count, -1))
                    weights.append(draw.path_weights)
                return self._totals_of_each(np.concatenate(blocks, axis=2), joined_weights(weights))
        if count == 1:
            return np.full((1 + self.model.k, 1, self.noise.paths), np.nan)
        return np.hstack([self.side_by_side(rule_of, half) for half in np.array_split(options, 2)])

    def _totals_of_each(self, outputs: Array, weights: Array | None) -> Array:
        """From the outputs `(any, options, paths)` of several controls."""
        if self.streams:
            return outputs if weights is None else weighted_outputs(outputs, weights)
        return np.stack([self._totals_of(self.reading(own, weights)) for own in outputs.swapaxes(0, 1)], axis=1)

    def schedules(self, controls: Array) -> Array:
        """`side_by_side` for schedules `(options, steps, m)`."""

        def rule_of(some: Array, paths: int) -> Rule:
            return Schedules(self.clock, np.repeat(some.transpose(1, 2, 0), paths, axis=2))

        return self.side_by_side(rule_of, controls)


def point_at(states: Array, controls: Array, side: int) -> Array:
    """`(n + m, paths)`, from the states `(steps + 1, n, paths)` and the controls `(steps, m, paths or 1)` of a run."""
    x = np.empty((states.shape[1] + controls.shape[1], states.shape[2]))
    x[: states.shape[1]], x[states.shape[1] :] = states[(side + 1) // 2], controls[side // 2]
    return x


def _added(first: Pass, second: Pass) -> Pass:
    return Pass(first.outputs + second.outputs, first.gradients + second.gradients, first.glimpse)
