"""The form of the policy: its units, how its weights vary over time, and its last stage."""

import attrs
import numpy as np
from numpy.polynomial import chebyshev

from socpkit._core.seeds import Stream, generator
from socpkit._core.types import Array, StateFunction
from socpkit.regressors import Network, Tapered
from socpkit.solvers._task.task import Paths, Task
from socpkit.solvers.toolkit import control_nearest_zero, rms, singular_bounds, state_floors, terms_over_time

SINGLE = np.float32  # training is twice as fast in it, and its noise is far above the rounding

_MOST_SHAPES, _FEWEST_SHAPES = 8, 3  # in time
_TIMED_COLUMNS = 400  # of the last layer, beyond which they cost more than the paths do
_ROUNDING = 1e-12
_ROUGH = 0.1  # the share of a term's variation that smooth shapes miss, above which its data need shapes of their own
_OUTGROWN = 4  # times that the paths may spread, shrink or move, before the inputs need new units
_FIRST_GAIN, _LATER_GAIN = 1.5, 3.0  # of the hidden layers at first: enough that each unit bends within the paths
_KNEE = 0.2  # of a control's usual distance from a singular edge
_READ_STEPS = 8  # at which the spread of the states is read


@attrs.frozen(eq=False)
class Layout:
    """Each layer is a matrix for each step: the hidden ones, the swell, and the last, which reads the inputs too.

    A layer's parameters are a matrix with the columns that all steps share, and then the coefficients of the others in
    `shapes`. Those are its last column, and in the last layer the gains on the inputs as well.
    """

    widths: tuple[int, ...]  # of the hidden layers
    shapes: Array  # (steps, shapes)
    centres: Array  # (steps, n)
    spread: Array  # (n,): infinite for a hidden state, whose input is then zero
    floors: Array  # (steps, n)
    offsets: Array  # (steps, m): the result where all parameters are zero
    unit: Array  # (m,)
    tapers: list[Tapered] | None  # for each step; their functions stand for any
    extent: Array  # (n,): of the inputs, on the paths that it was laid out for

    @classmethod
    def around(cls, task: Task, paths: Paths, widths: tuple[int, ...]) -> "Layout":
        """For a policy whose paths are like these, and which starts as their mean control."""
        every, paths = paths.states[:-1], paths.likely()  # a rare jump would leave the usual paths no room
        steps, gate, edge = len(paths.controls), state_floors(task, paths), singular_bounds(task, paths)
        origin = np.where(np.isnan(edge), np.where(gate.states < 0, 0, control_nearest_zero(task)), edge)
        left = np.array([np.abs(gate.left(index, paths.states[index])).mean(axis=0) for index in range(steps)])
        offsets = (paths.controls.mean(axis=1) - origin) / left
        knee = np.where(np.isnan(edge), 0, _KNEE * np.median(offsets, axis=0))
        offsets -= knee / np.maximum(offsets / np.where(knee == 0, 1, knee), _KNEE)
        tapers = [Tapered(np.copy, gate.states, gate.at(index), origin, knee) for index in range(steps)]

        cloud, read = task.spread(paths), np.linspace(0, steps - 1, _READ_STEPS).astype(int)
        clouds = _stretched(np.array([cloud(index)[0] for index in read]), gate.floors[read])
        inputs = _stretched(paths.states[:-1], gate.floors)
        spread, still = rms(clouds.std(axis=1)), ~np.ptp(paths.states, axis=1).any(axis=0)
        spread = np.fmax(spread, still * _stretched(every, gate.floors).std(axis=1).max(axis=0))  # it may only jump
        return cls(
            widths,
            _shapes(task, paths),
            inputs.mean(axis=1),
            np.where(task.visible, spread, np.inf),
            gate.floors,
            offsets,
            task.sizes[1] / np.median(left, axis=0),
            tapers if (gate.states >= 0).any() or knee.any() else None,
            inputs.std(axis=(0, 1)) * task.visible,
        )

    def suits(self, paths: Paths) -> bool:
        """Whether these paths fill about the same region. A schedule's may not, where the dynamics are unstable."""
        inputs = _stretched(paths.states[:-1], self.floors)
        far = rms(inputs - self.centres[:, None], axis=(0, 1)) > _OUTGROWN * self.spread
        return not (far | (_OUTGROWN * inputs.std(axis=(0, 1)) < self.extent)).any()

    def smoothed(self) -> "Layout":
        """A schedule that was fitted to a few paths carries their noise."""
        shapes = self.shapes[:, :_FEWEST_SHAPES].astype(float)
        return attrs.evolve(self, offsets=shapes @ np.linalg.lstsq(shapes, self.offsets)[0])

    @property
    def _sizes(self) -> list[tuple[int, int, int]]:
        """For each layer: its rows, its shared columns and its timed ones."""
        n, m = len(self.spread), len(self.unit)
        hidden = [(rows, columns, 1) for rows, columns in zip(self.widths, (n, *self.widths), strict=False)]
        return [*hidden, (m, self.widths[-1], 1), (m, self.widths[-1] + 1, n + 1)]

    def first_parameters(self) -> list[Array]:
        """The last layer is zero, so the network starts as its offsets."""
        rng, count = generator(0, Stream.EXPLORE), self.shapes.shape[1]
        layers = [np.zeros((rows, shared + count * timed)) for rows, shared, timed in self._sizes]
        for depth, (layer, (rows, shared, _)) in enumerate(zip(layers[:-2], self._sizes, strict=False)):
            layer[:, :shared] = rng.normal(0, (_LATER_GAIN if depth else _FIRST_GAIN) / np.sqrt(shared), (rows, shared))
            layer[:, shared:] = rng.normal(0, 0.5 if depth else 1, (rows, count)) * (np.arange(count) < 2)
        return layers

    def matrices(self, parameters: list[Array]) -> list[Array]:
        """For each layer, `(steps, rows, columns)`."""
        (steps, count), found = self.shapes.shape, []
        for own, (rows, shared, timed) in zip(parameters, self._sizes, strict=False):
            found.append(matrix := np.empty((steps, rows, shared + timed), SINGLE))
            coefficients = own[:, shared:].astype(SINGLE).reshape(rows, count, timed).swapaxes(0, 1).reshape(count, -1)
            matrix[..., :shared] = own[:, :shared].astype(SINGLE)
            matrix[..., shared:] = (self.shapes @ coefficients).reshape(steps, rows, timed)
        return found

    def gathered(self, slopes: list[Array]) -> list[Array]:
        """From slopes in the `matrices` to those in the parameters."""
        found = []
        for own, (rows, shared, timed) in zip(slopes, self._sizes, strict=True):
            coefficients = (self.shapes.T @ own[..., shared:].reshape(len(own), -1)).reshape(-1, rows, timed)
            parts = own[..., :shared].sum(axis=0), coefficients.swapaxes(0, 1).reshape(rows, -1)
            found.append(np.hstack(parts, dtype=float))
        return found

    def policy(self, parameters: list[Array], precision: type = float) -> list[StateFunction]:
        *hidden, swell, last = self.matrices(parameters)
        width = self._sizes[-1][1]
        shared = {
            "weights": tuple(matrix[0, :, :-1].astype(precision) for matrix in hidden),
            "last": last[0, :, :width].astype(precision),
            "spread": self.spread,
            "unit": self.unit,
        }
        networks = (
            Network(
                centre=centre,
                floors=self.floors[index],
                biases=tuple(matrix[index, :, -1].astype(precision) for matrix in hidden),
                swell=swell[index].astype(precision),
                bypass=last[index, :, width:-1].astype(precision),
                level=last[index, :, -1].astype(precision),
                offset=offset,
                **shared,  # type: ignore[arg-type]
            )
            for index, (centre, offset) in enumerate(zip(self.centres, self.offsets, strict=True))
        )
        if self.tapers is None:
            return list(networks)
        return [attrs.evolve(taper, function=network) for taper, network in zip(self.tapers, networks, strict=True)]


def _stretched(states: Array, floors: Array) -> Array:
    """`(steps, paths, n)`, with the logarithm of what is left of those that have `floors` `(steps, n)`."""
    return np.where(floors[:, None] > -np.inf, np.log(np.abs(states - floors[:, None]) + 1e-300), states)


def _shapes(task: Task, paths: Paths) -> Array:
    """Chebyshev's polynomials in time; and short pulses too, for path constraints and for data that change faster."""
    steps, most = len(paths.controls), max(_TIMED_COLUMNS // (paths.states.shape[2] + 1), _FEWEST_SHAPES)
    count = min(most, _MOST_SHAPES, steps)
    # The quicker a shape, the smaller: it is then learnt later, and picks up less noise.
    shapes = chebyshev.chebvander(2 * task.times[:-1] / (task.times[-2] or 1) - 1, count - 1) / (1 + np.arange(count))
    terms = terms_over_time(task, paths)
    missed = terms - shapes @ np.linalg.lstsq(shapes, terms)[0]
    rough = len(task.path) or (rms(missed) > _ROUGH * terms.std(axis=0) + _ROUNDING * rms(terms)).any()
    if (pulses := min(most - count, steps)) and rough:
        shapes = np.hstack([shapes, np.eye(pulses)[np.arange(steps) * pulses // steps]])
    return shapes.astype(SINGLE)
