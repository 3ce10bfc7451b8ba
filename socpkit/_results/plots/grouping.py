"""Decide which states or controls are drawn together.

A panel may have to show hundreds of *components*, in different units. Many of one kind, such as the temperatures on a
mesh, form a *field*, which is drawn as colours. The first few of the rest are curves, and these share a scale as long
as none of them looks flat on it. Only the names and the values are known, so this is a guess.
"""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from socpkit._core.types import Array
from socpkit._results.plots.labels import MOST_CURVES

_NUMBER = re.compile(r"(?:(?<!\w)-)?\d+(?:\.\d+)?(?:e[-+]?\d+)?")  # the dash of "cell-3" is no sign


class GroupingTuning(NamedTuple):
    """The thresholds at which components are told apart. A component's *size* is its largest absolute value.

    Attributes
    ----------
    most_flattening : float
        A curve that moves over less than a tenth of its axis shows little of its shape.
    colour_range : float
        A thirtieth of a colour scale can just be told from its end.
    neighbour_ratio : float
        Most neighbours on a mesh, even a coarse one, differ in size by less than this factor.
    unit_change_ratio : float
        A lasting jump in size by this factor is a change of units.
    steady_movement : float
        A smaller relative movement is a solver's error.
    zero_size : float
        A size this small, both outright and beside the largest, is rounding error.
    """

    most_flattening: float = 10
    colour_range: float = 30
    neighbour_ratio: float = 3
    unit_change_ratio: float = 100
    steady_movement: float = 1e-8
    zero_size: float = 1e-12


TUNING = GroupingTuning()


class ScaleGroup(NamedTuple):
    """The indices of components that are drawn on one scale, as a field or as curves."""

    members: list[int]
    is_field: bool = False


def group_components(names: Sequence[str], values: Array, most_groups: int) -> list[ScaleGroup]:
    """Return the fields and the groups of curves, from `values` of shape `(times, components, quantiles)`."""
    finite = np.ma.masked_invalid(values)
    low = finite.min(axis=(0, 2)).filled(0)
    high = finite.max(axis=(0, 2)).filled(0)
    sizes = np.maximum(-low, high)
    sizes[sizes < TUNING.zero_size * min(sizes.max(), 1)] = 0

    fields = _find_fields(names, sizes)
    curves = sorted(set(range(len(names))).difference(*fields))[:MOST_CURVES]
    most_fields = most_groups - 1 if curves else most_groups
    fields = fields[:most_fields]

    # An axis must show a component's movement, or else its level. Zero shows on any scale.
    detail = np.where(high - low > TUNING.steady_movement * sizes, high - low, sizes)
    detail = np.where(sizes == 0, np.inf, detail)
    groups = [ScaleGroup(members, is_field=True) for members in fields]
    groups += map(ScaleGroup, _share_scales(curves, low, high, detail, most_groups - len(fields)))
    return sorted(groups)


def common_name(names: Sequence[str], letter: str) -> str:
    """Return one name for all, with a letter for each number that varies: y[i] for y[0], y[1] and so on."""
    numbers_by_position = zip(*map(_NUMBER.findall, names), strict=True)
    replacements = iter([letter if len(set(numbers)) > 1 else numbers[0] for numbers in numbers_by_position])
    return _NUMBER.sub(lambda _: next(replacements), names[0])


def mesh_points(names: Sequence[str]) -> Array | None:
    """Return the one number that varies among similar names, if it rises or falls throughout, and otherwise None."""
    numbers = np.array([_NUMBER.findall(name) for name in names], dtype=float)
    varying = numbers[:, (numbers != numbers[0]).any(axis=0)]
    if varying.shape[1] != 1 or not np.isfinite(varying).all():
        return None
    points = varying[:, 0]
    gaps = np.diff(points)
    return points if (gaps > 0).all() or (gaps < 0).all() else None


def _find_fields(names: Sequence[str], sizes: Array) -> list[list[int]]:
    """Return the sets of components that are of one kind, and too many for curves.

    Their names must differ only in a number. If that has fractions, as in y(0.25), it is a position, which settles it.
    An index says less, as any unnamed states are y[0], y[1] and so on. So those are cut where their units change, and
    each run is tested by its sizes.
    """
    families: dict[tuple[str, ...], list[int]] = {}
    for index, name in enumerate(names):
        families.setdefault(tuple(_NUMBER.split(name)), []).append(index)

    fields = []
    for family in families.values():
        if len(family) <= MOST_CURVES:
            continue
        points = mesh_points([names[index] for index in family])
        if points is not None and (points % 1).any():
            fields.append(family)
            continue
        for run in np.split(np.array(family), _unit_changes(sizes[family])):
            if len(run) > MOST_CURVES and _suits_one_colour_scale(sizes[run]):
                fields.append(run.tolist())
    return fields


def _unit_changes(sizes: Array) -> list[int]:
    """Return the indices at which the sizes jump, and stay at their new level."""
    nonzero = np.flatnonzero(sizes)
    if len(nonzero) == 0:
        return []
    logs = np.pad(np.log(sizes[nonzero]), 1, mode="edge")
    smoothed = np.median([logs[:-2], logs[1:-1], logs[2:]], axis=0)  # This passes over the node of a wave.
    is_jump = np.abs(np.diff(smoothed)) > np.log(TUNING.unit_change_ratio)
    return list(nonzero[1:][is_jump])


def _suits_one_colour_scale(sizes: Array) -> bool:
    """Return whether neighbours are mostly of like size, and one scale shows a third of them or more than curves do."""
    logs = np.log(sizes[sizes > 0])
    if len(logs) < 2:
        return True
    is_smooth = np.median(np.abs(np.diff(logs))) <= np.log(TUNING.neighbour_ratio)
    visible = (logs >= logs.max() - np.log(TUNING.colour_range)).sum()
    return bool(is_smooth and (visible > MOST_CURVES or 3 * visible >= len(logs)))


def _share_scales(curves: list[int], low: Array, high: Array, detail: Array, most_groups: int) -> list[list[int]]:
    """Group the curves: join the two groups that flatten each other least, while that is harmless or needed."""

    def flattening(group: list[int]) -> float:
        return float((high[group].max() - low[group].min()) / detail[group].min())

    groups = [[index] for index in curves]
    while len(groups) > 1:
        first, second = min(itertools.combinations(groups, 2), key=lambda pair: flattening(pair[0] + pair[1]))
        if len(groups) <= most_groups and flattening(first + second) > TUNING.most_flattening:
            break
        others = [group for group in groups if group not in (first, second)]
        groups = [sorted(first + second), *others]
    return groups
