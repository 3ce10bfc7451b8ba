"""`Histories`: `Scenarios` joined to one problem, so that each has a whole initial state.

A problem whose shock is `Scenarios` keeps its own in its settings, and `backtest` makes them from any others. A sample
that has histories takes each path's shocks and start from one of them, and draws no noise. There are n states, and d
columns in the shock.

So `ProblemSettings.histories` holds all that the problem has, and says only what values the shock can take.
`Discretisation.histories` holds those that a sample runs, which in a fold or a back-test are others. Fit to the latter.
"""

import zlib
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from socpkit._core.errors import ProblemError
from socpkit._core.seeds import Stream, generator
from socpkit._core.types import Array
from socpkit.problems._laws import Law
from socpkit.problems._scenarios import Scenarios


@attrs.frozen(eq=False)
class Histories:
    """The `shocks` `(histories, stages, d)` and the `starts` `(histories, n)`, with the `labels` of `Scenarios`."""

    shocks: Array
    starts: Array
    labels: Any
    own_starts: tuple[int, ...]  # the states whose starts came with the scenarios
    column_names: tuple[str, ...]  # of the shock, if the scenarios had any

    @classmethod
    def of(cls, scenarios: Scenarios, names: Sequence[str], initial_state: Array, law: Law | None) -> "Histories":
        """Join them to states with these names. One that they give no start takes `initial_state`, or a draw."""
        count = len(scenarios)
        starts = np.tile(initial_state, (count, 1))
        if law is not None:
            rng = generator(0, Stream.FRESH)
            starts = law(rng.random((law.dim, count)), rng).T.copy()
        own_starts = started_states(scenarios, names)
        if own_starts:
            starts[:, own_starts] = scenarios.initial_states
        return cls(scenarios.shocks, starts, scenarios.labels, own_starts, scenarios._column_names)

    def __len__(self) -> int:
        return len(self.shocks)

    def picked(self, rows: Array) -> "Histories":
        """Return the histories with these indices."""
        return attrs.evolve(self, shocks=self.shocks[rows], starts=self.starts[rows], labels=self.labels[rows])

    def checksums(self) -> Array:
        """Return a number `(histories,)` for each history, by which a back-test knows those of a solution's fit."""
        with np.errstate(over="ignore", under="ignore"):
            rounded = self.shocks.astype(np.float32)  # so that a copy in single precision is known too
        return np.array([zlib.crc32(shocks.tobytes()) for shocks in rounded], dtype=float)


def started_states(scenarios: Scenarios, names: Sequence[str]) -> tuple[int, ...]:
    """Return the index of the state that each column of the scenarios' `initial_states` belongs to."""
    starts = scenarios.initial_states
    if starts is None:
        return ()
    labels = scenarios._state_labels
    if not labels:
        if starts.shape[1] != len(names):
            raise ProblemError(
                f"The initial_states of the Scenarios have {starts.shape[1]} column(s), but the problem has "
                f"{len(names)} state(s). Give a column for each, or a dict of some of {list(names)!s:.200}."
            )
        return tuple(range(len(names)))
    for label in labels:
        if label not in names or labels.count(label) > 1:
            raise ProblemError(
                f"The Scenarios start a state {label!r}, but the problem's state_names are {list(names)!s:.200}. "
                f"Use each of those at most once."
            )
    return tuple(names.index(label) for label in labels)


def check_stages(scenarios: Scenarios, horizon: float) -> None:
    """Raise a `ProblemError` unless each history has a shock for each stage."""
    histories, stages, _ = scenarios.shocks.shape
    if stages == horizon:
        return
    cure = "Give each history one column for each stage, or change the horizon."
    if histories == horizon:
        cure = "Each history must be a row, so transpose them."
    elif stages == 1:
        cure = "To cut one long series into histories, use Scenarios.from_series."
    raise ProblemError(f"The Scenarios have {stages:,} stage(s), but the horizon is {horizon:,.0f}. {cure}")
