"""The tuned constants of the lower bound."""

from typing import NamedTuple


class BoundTuning(NamedTuple):
    """Work is counted in values of the model, of which a second has about 50 million.

    Attributes
    ----------
    largest_work : float
        The most work for one path. A problem whose coarsest grid takes more is refused.
    refined_work : float
        A grid is refined only up to this work for one path.
    reference_work, reference_factor : float
        The finest grid that is tried takes this work for one path. The distance from it counts this many times, to
        cover its own error too.
    points_range, points_per_path : tuple of int, int
        The fewest and the most points in the mean over one stage's shock, and the most in all the stages together.
    cheap_work : float
        Those points are raised only up to this work for one path.
    batch_work, batch_floats : float
        A batch of paths takes about this much work, and its tables hold at most so many numbers.
    batch_range : tuple of int
        The fewest paths that a batch has if memory allows, and the most. With fewer, Python's overhead dominates.
    pilot_work : float
        That of the paths on which grids are compared.
    pilot_range : tuple of int
        The limits on their number.
    first_work : float
        That of the first paths. A path's gap is mostly tiny and sometimes large, so a few show too little of its error.
    first_range : tuple of int
        The limits on their number.
    total_work : float
        No paths are added beyond this work.
    total_range : tuple of int
        The limits on the number of paths that it allows.
    gap_share : float
        Paths are added until the gap's standard error is below this share of the gap.
    cost_share : float
        Or below this share of the cost, which is about a third of 0.05%.
    grid_factor : float
        The grid is refined until its error is below this many times the greater of those two.
    bound_share : float
        Paths are also added until the bound's own standard error is below half the gap, or this share of the cost.
    most_widenings : int
        How often the range of a state with no limits may grow, before foresight counts as gaining without limit.
    widening_cells : int
        The cells that are added on a side, on the first grid.
    beaten_errors : float
        The policy has beaten the relaxation if it does better by so many standard errors, and by `cost_share`.
    """

    largest_work: float = 3e8
    refined_work: float = 3e7
    reference_work: float = 2e6
    reference_factor: float = 1.5
    points_range: tuple[int, int] = (8, 256)
    points_per_path: int = 4096
    cheap_work: float = 2e6
    batch_work: float = 1e7
    batch_floats: float = 2.0**23
    batch_range: tuple[int, int] = (32, 256)
    pilot_work: float = 4e6
    pilot_range: tuple[int, int] = (8, 128)
    first_work: float = 4e7
    first_range: tuple[int, int] = (64, 2048)
    total_work: float = 4e8
    total_range: tuple[int, int] = (32, 2**16)
    gap_share: float = 0.1
    cost_share: float = 1.5e-4
    grid_factor: float = 3.0
    bound_share: float = 1e-3
    most_widenings: int = 5
    widening_cells: int = 16
    beaten_errors: float = 5.0


TUNING = BoundTuning()
