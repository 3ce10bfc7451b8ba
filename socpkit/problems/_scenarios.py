"""`Scenarios`: whole histories of a problem's shock, as a user gives them.

This class knows nothing of any problem. `_histories.py` joins it to a problem's states and horizon, and
`_scenario_input.py`, `_calendars.py` and `_cutting.py` read its arguments.
"""

from typing import Any, Self

import attrs
import numpy as np

from socpkit._core.errors import OptionError
from socpkit._core.types import Array
from socpkit.problems._cutting import cut_into_histories
from socpkit.problems._scenario_input import ShockTable, read_initial_states, read_shocks


@attrs.frozen(eq=False, repr=False, init=False)
class Scenarios:
    """Whole histories of the shock, such as the hourly prices of each day in a year.

    As the `shock` of a `DiscreteTimeProblem`, they replace a model of the noise. The policy is fitted to them, and
    still sees only the state. Its reported cost is cross-validated, so each history is run by a policy that was not
    fitted to it. `backtest` replays any policy on them.

    Parameters
    ----------
    shocks : array_like of shape (histories, stages) or (histories, stages, d), DataFrame, or dict of them
        Each row is a history, and column t is the shock of stage t, which comes after that stage's decision. The index
        of a data frame labels the histories. A dict has a table for each of the shock's d columns, in their order. So
        has a data frame whose columns have two levels, with the quantity first. The values are copied.
    initial_states : array_like of shape (histories, n), DataFrame or dict, optional
        The state at which each history starts. Labels are matched to the problem's `state_names`, and a state that is
        left out starts at the problem's own `initial_state`.

    Attributes
    ----------
    shocks : ndarray of shape (histories, stages, d)
        The shocks, as read-only floats.
    initial_states : ndarray of shape (histories, columns), or None
        The initial states that were given.
    labels : pandas.Index or ndarray, shape (histories,)
        The label of each history, which is its number if it was given none.

    Raises
    ------
    ProblemError
        If the histories differ in length, have gaps, or hold anything but numbers.

    See Also
    --------
    Scenarios.from_series : Cut one long series into histories.
    Scenarios.seen_as : State that each value is known before its stage's decision.
    Samples : Observed values of a shock that is independent between stages.

    Examples
    --------
    An index or a slice picks histories by position, as for a split into a fit and a test.

    >>> from socpkit import Scenarios
    >>> days = Scenarios([[30, 55, 80], [35, 50, 70], [20, 45, 95]])
    >>> days
    <Scenarios: 3 histories of 3 stages>
    >>> days[1:].labels.tolist()
    [1, 2]
    """

    shocks: Array
    initial_states: Array | None
    labels: Any
    _state_labels: tuple[str, ...]  # of the columns of `initial_states`, if they had any
    _column_names: tuple[str, ...]  # of the shock's columns, if they had any

    def __init__(self, shocks: Any, initial_states: Any = None) -> None:
        table = read_shocks(shocks)
        self._fill(table, *read_initial_states(initial_states, table.labels))

    @classmethod
    def from_series(cls, series: Any, stages: int, *, start: Any = None, incomplete: str = "error") -> Self:
        """Cut one long series into histories that follow each other, such as a year of hours into days.

        Parameters
        ----------
        series : pandas.Series, pandas.DataFrame, Table or array_like of shape (rows,) or (rows, d)
            The values at evenly spaced times. Dates go by the clock of their own time zone. Months and working days
            count as evenly spaced, and an array is cut by its rows.
        stages : int
            The number of values in one history. One of 52 weeks or of 365 days begins as near as it can to the
            anniversary of the first, and any values between two of them are left out.
        start : str, date or float, optional
            When the first history begins. Earlier values are left out. By default it is the first time, or the midnight
            before it if a history lasts whole days.
        incomplete : {"error", "drop"}, default "error"
            What to do with a history that lacks a value or has one twice, as does a day on which the clocks change.
            "drop" warns if it loses over a tenth of the histories.

        Returns
        -------
        Scenarios
            The histories, each labelled with the time at which it begins.

        Raises
        ------
        ProblemError
            If the times are uneven, or a history is incomplete. The message names the first such one.

        Examples
        --------
        >>> from socpkit import Scenarios
        >>> Scenarios.from_series([1, 2, 3, 4, 5, 6, 7], 3, incomplete="drop").shocks[..., 0].tolist()
        [[1.0, 2.0, 3.0], [4.0, 5.0, 6.0]]
        """
        return cls._of(cut_into_histories(series, stages, start, incomplete), None, ())

    def seen_as(self, *states: str | None) -> Self:
        """Return the histories for a problem that sees each value *before* that stage's decision, as a state.

        A price at which one trades is the usual example. The first value of each history becomes its initial state, and
        the shock of stage t becomes the value of stage t + 1. So `transition` sets the state to the shock, and
        `stage_cost` reads the state. The last shock repeats the last value.

        Parameters
        ----------
        *states : str or None
            For each of the shock's d columns, the name of the state that holds it. None leaves that column as it is.

        Returns
        -------
        Scenarios
            The same histories, with as many stages.

        Examples
        --------
        >>> from socpkit import Scenarios
        >>> days = Scenarios([[30, 55, 80]]).seen_as("price")
        >>> days.initial_states.tolist(), days.shocks[..., 0].tolist()
        ([[30.0]], [[55.0, 80.0, 80.0]])
        """
        width = self.shocks.shape[2]
        if len(states) != width or not all(state is None or isinstance(state, str) for state in states):
            raise OptionError(
                f"The shock has {width} column(s), so seen_as needs {width} name(s) of states, not {states!r:.80}. "
                f"Pass each as an argument of its own, with None for a column that is not seen before the decision."
            )
        for state, column_name in zip(states, self._column_names, strict=False):
            if state in self._column_names and state != column_name:
                raise OptionError(
                    f"The shock's columns are {list(self._column_names)!s:.200}, so seen_as would make {column_name!r} "
                    f"the state {state!r}. Name the states in the order of the columns."
                )
        seen = [column for column, state in enumerate(states) if state is not None]
        names = (*self._state_labels, *(state for state in states if state is not None))
        starts = self.shocks[:, 0, seen]
        if self.initial_states is not None:
            starts = np.hstack([self.initial_states, starts])
        if len(set(names)) != starts.shape[1]:
            raise OptionError(
                "seen_as sets the initial value of each state that it names. Name each state once, and give any other "
                "initial_states by name."
            )
        shocks = self.shocks.copy()
        shocks[:, :-1, seen] = self.shocks[:, 1:, seen]
        return self._of(ShockTable(shocks, self.labels, self._column_names), starts if names else None, names)

    def __len__(self) -> int:
        return len(self.shocks)

    def __getitem__(self, rows: Any) -> Self:
        parts = (rows.start, rows.stop) if isinstance(rows, slice) else (rows,)
        if any(np.size(part) and np.asarray(part).dtype.kind not in "biu" for part in parts if part is not None):
            raise OptionError(
                f"Scenarios are picked by position, not by {rows!r:.60}. To pick by label, use a mask such as "
                f'scenarios[scenarios.labels < "2026-07-01"].'
            )
        picked = np.atleast_1d(np.arange(len(self))[rows])
        if len(picked) == 0:
            raise OptionError(f"That picks none of the {len(self):,} histories. Pick at least one.")
        starts = None if self.initial_states is None else self.initial_states[picked]
        table = ShockTable(self.shocks[picked], self.labels[picked], self._column_names)
        return self._of(table, starts, self._state_labels)

    def __repr__(self) -> str:
        histories, stages, width = self.shocks.shape
        columns = f", with {width} columns" if width > 1 else ""
        return (
            f"<Scenarios: {histories:,} {'history' if histories == 1 else 'histories'} of {stages:,} stages{columns}>"
        )

    @classmethod
    def _of(cls, table: ShockTable, starts: Array | None, state_labels: tuple[str, ...]) -> Self:
        """Return the scenarios of arrays that have been checked."""
        scenarios = cls.__new__(cls)
        scenarios._fill(table, starts, state_labels)
        return scenarios

    def _fill(self, table: ShockTable, starts: Array | None, state_labels: tuple[str, ...]) -> None:
        table.values.setflags(write=False)
        if starts is not None:
            starts.setflags(write=False)
        self.__attrs_init__(table.values, starts, table.labels, state_labels, table.column_names)
