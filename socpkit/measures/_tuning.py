"""The tuned constants of the built-in measures.

Most of them concern smoothing. A sample quantile depends on one path, so its derivative is all noise. The measures of
a tail therefore average over a window of ranks, whose width trades bias against noise. Below, N is the number of paths
and v = level (1 - level), so that N v is about the number of paths in the tail.
"""

from typing import NamedTuple


class MeasureTuning(NamedTuple):
    """The constants by which measures are smoothed, and by which the paths that they need are estimated.

    Attributes
    ----------
    quantile_window : float
        The window of a smooth quantile reaches `quantile_window * v / (N v)**(1/4)` to each side of its level. The bias
        is then about a seventh of the sampling error.
    slope_window : float
        A quantile's slope in its level is a difference over `slope_window / (N v)**(1/5)` normal scores to each side.
        The fifth root balances bias and noise, as it does in a density estimate.
    slope_window_factors : tuple of float
        That window is also tried at these fractions of its width, from the widest to the narrowest. A narrow one is
        needed where a policy piles the outcomes up at a threshold.
    slope_disagreement : float
        A window is too wide if its slope differs from that of a narrower one by this many standard errors.
    level_step : float
        The smooth quantile is differentiated in its level by a step of this fraction of the window's half width.
    min_paths_per_scenario : int
        Outcomes count as a few scenarios if there are at least this many paths for each distinct value.
    scenario_miscount : float
        Evenly drawn scenarios may miss their true shares by this many paths, plus half a standard error.
    unknown_tail : float
        The fraction of the paths on which a measure is assumed to rest, where that depends on the outcomes.
    broad_share : float
        A user's measure that rests on at least this fraction of the paths needs no more of them than a mean does.
    min_estimated_share : float
        The fraction that is estimated for a user's measure is at least this. Otherwise one such as the maximum would
        ask for any number of paths.
    max_quantile_share : float
        The fraction for a quantile is at most this, since even a median rests only on the paths near it.
    """

    quantile_window: float = 1.2
    slope_window: float = 1.6
    slope_window_factors: tuple[float, ...] = (1.0, 0.6, 0.36)
    slope_disagreement: float = 3
    level_step: float = 1e-4
    min_paths_per_scenario: int = 10
    scenario_miscount: float = 4
    unknown_tail: float = 0.1
    broad_share: float = 0.3
    min_estimated_share: float = 0.01
    max_quantile_share: float = 0.25


TUNING = MeasureTuning()
