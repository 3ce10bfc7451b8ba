"""Which states or controls form a field, and which curves can share a scale."""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from socpkit._core.types import Array
from socpkit._results.plots.labels import MOST_CURVES

_NUMBER = re.compile(r"(?:(?<!\w)-)?\d+(?:\.\d+)?(?:e[-+]?\d+)?")  # the dash of "cell-3" is no sign
_FLATTEST = 10  # a curve that moves over less than a tenth of its axis shows little of its shape
_FAINTEST = 30  # a thirtieth of a colour scale can just be told from its end
_USUAL_STEP = 3  # most neighbours on a mesh, even a coarse one, differ in size by less than this factor
_BREAK = 100  # a lasting jump in size by this factor is a change of units
_STEADY = 1e-8  # a smaller relative movement is a solver's error
_ROUNDING = 1e-12  # what is this small, both outright and beside the largest quantity, is zero


class Group(NamedTuple):
    """Components that are drawn on one scale."""

    members: list[int]
    field: bool = False


def grouped(names: Sequence[str], values: Array, most: int) -> list[Group]:
    """At most `most` groups, from `values` `(times, components, quantiles)`: fields, and the first of the rest."""
    finite = np.ma.masked_invalid(values)
    low, high = finite.min(axis=(0, 2)).filled(0), finite.max(axis=(0, 2)).filled(0)
    sizes = np.maximum(-low, high)
    sizes[sizes < _ROUNDING * min(sizes.max(), 1)] = 0
    fields = _fields(names, sizes)
    rest = sorted(set(range(len(names))).difference(*fields))[:MOST_CURVES]
    fields = fields[: most - bool(rest)]
    # What an axis must show of a quantity: its movement, or else its level. Zero shows on any scale.
    detail = np.where(sizes == 0, np.inf, np.where(high - low > _STEADY * sizes, high - low, sizes))
    curves = _scales(rest, low, high, detail, most - len(fields))
    return sorted([*(Group(members, field=True) for members in fields), *map(Group, curves)])


def pattern(names: Sequence[str], letter: str) -> str:
    """One name for all, with a letter for each number that varies: y[i] for y[0], y[1] and so on."""
    numbers = zip(*map(_NUMBER.findall, names), strict=True)
    marks = iter([letter if len(set(column)) > 1 else column[0] for column in numbers])
    return _NUMBER.sub(lambda _: next(marks), names[0])


def mesh(names: Sequence[str]) -> Array | None:
    """The points that names of one pattern stand for, if one number in them varies, and rises or falls throughout."""
    numbers = np.array([_NUMBER.findall(name) for name in names], dtype=float)
    varying = numbers[:, (numbers != numbers[0]).any(axis=0)]
    if varying.shape[1] != 1 or not np.isfinite(varying).all():
        return None
    gaps = np.diff(varying[:, 0])
    return varying[:, 0] if (gaps > 0).all() or (gaps < 0).all() else None


def _fields(names: Sequence[str], sizes: Array) -> list[list[int]]:
    """The sets of components that are of one kind, and too many for curves.

    Their names must differ only in a number. If that has fractions, as in y(0.25), it is a place, which settles it.
    An index says less, as any unnamed states are y[0], y[1] and so on. So those are cut where their size jumps for
    good, and a run is a field if neighbours are mostly of like size and one colour scale shows enough of them.
    """
    families: dict[tuple[str, ...], list[int]] = {}
    for at, name in enumerate(names):
        families.setdefault(tuple(_NUMBER.split(name)), []).append(at)
    fields = []
    for family in (family for family in families.values() if len(family) > MOST_CURVES):
        points = mesh([names[at] for at in family])
        if points is not None and (points % 1).any():
            fields.append(family)
        else:
            runs = np.split(np.array(family), _breaks(sizes[family]))
            fields += [run.tolist() for run in runs if len(run) > MOST_CURVES and _alike(sizes[run])]
    return fields


def _breaks(sizes: Array) -> list[int]:
    (present,) = sizes.nonzero()
    if not len(present):
        return []
    logs = np.pad(np.log(sizes[present]), 1, mode="edge")
    lasting = np.median([logs[:-2], logs[1:-1], logs[2:]], axis=0)  # the node of a wave is small, but no break
    return list(present[1:][np.abs(np.diff(lasting)) > np.log(_BREAK)])


def _alike(sizes: Array) -> bool:
    logs = np.log(sizes[sizes > 0])
    if len(logs) < 2:
        return True
    visible = (logs >= logs.max() - np.log(_FAINTEST)).sum()
    smooth = np.median(np.abs(np.diff(logs))) <= np.log(_USUAL_STEP)
    return bool(smooth and (visible > MOST_CURVES or 3 * visible >= len(logs)))  # more than curves show, or a third


def _scales(members: list[int], low: Array, high: Array, detail: Array, most: int) -> list[list[int]]:
    """Join the two groups that flatten each other least, while that is harmless or there are too many."""

    def flattening(group: list[int]) -> float:
        return float((high[group].max() - low[group].min()) / detail[group].min())

    groups = [[at] for at in members]
    while len(groups) > 1:
        first, second = min(itertools.combinations(groups, 2), key=lambda pair: flattening(pair[0] + pair[1]))
        if len(groups) <= most and flattening(first + second) > _FLATTEST:
            break
        groups = [sorted(first + second), *(group for group in groups if group not in (first, second))]
    return groups
