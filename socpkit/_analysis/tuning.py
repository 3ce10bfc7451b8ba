"""The sample sizes and the thresholds of `assess` and `study`.

None of them changes a solution. They set how closely its errors are measured, and what the advice says of them.
"""

from typing import NamedTuple


class AnalysisTuning(NamedTuple):
    """The settings of the estimates of errors.

    Attributes
    ----------
    fresh_paths : int
        The fewest new paths on which a solution is evaluated: ten times those of a usual solve for a schedule.
    fresh_paths_with_value : int
        The same where a value function is the control variate. Each path then costs more and varies far less.
    fresh_endless_paths : int
        The same for a problem with no end, whose paths are long.
    paths_in_tail : int
        For a rare tail, the new paths are raised until this many lie in it. A chance is then known to 3% of itself.
    most_fresh_paths : int
        The limit on that rise, for the sake of time.
    most_table_cuts : int
        The most steps that are added so that a finer grid holds the rows of the tables. It is about a year of hours.
    standard_errors : float
        A broken bound or a saving is taken as real beyond this many. Chance exceeds three about once in 700 times.
    step_noise_errors : float
        This many standard errors of a time-step error are put down to sampling, before more steps are advised.
    zero_size : float
        A quantity this small has no relative error. A solver leaves about this much of a true zero.
    clear_range : float
        A path constraint's range over time is real if it is this many times the solve's distance from the bound.
        A smaller one may be the solver's error alone.
    most_error_ratio : float
        The advice treats an error as at most this many times the tolerance, so that its counts stay finite.
    comparison_paths : int
        Policies are compared at the states of this many paths, which gives their distance to a few percent.
    comparison_periods : int
        With no end, they are compared in the last of so many periods or steps, by which the paths have spread.
    same_time : float
        A time within this share of a step from its start is taken for that start.
    stalled_order : float
        An observed order below this has met another source of error, since every scheme has an order of 1 or more.
    """

    fresh_paths: int = 20_000
    fresh_paths_with_value: int = 2000
    fresh_endless_paths: int = 256
    paths_in_tail: int = 1000
    most_fresh_paths: int = 2_000_000
    most_table_cuts: int = 10_000
    standard_errors: float = 3
    step_noise_errors: float = 2
    zero_size: float = 1e-8
    clear_range: float = 1000
    most_error_ratio: float = 1e6
    comparison_paths: int = 1000
    comparison_periods: int = 8
    same_time: float = 1e-6
    stalled_order: float = 0.5


TUNING = AnalysisTuning()
