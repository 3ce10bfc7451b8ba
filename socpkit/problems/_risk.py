"""The measures of a problem's cost and constraints, and the form in which a solver best meets a chance."""

from typing import Any, NamedTuple

import numpy as np

from socpkit._core.arguments import suggestion
from socpkit._core.errors import OptionError, ProblemError, RegistryError, warn
from socpkit._core.registry import available, resolve
from socpkit.measures import Mean, Measure, Probability, Quantile
from socpkit.measures._base import terms
from socpkit.measures._chance_quantile import ChanceQuantile
from socpkit.problems._base import Problem
from socpkit.problems._settings import Bounds
from socpkit.problems._spelling import is_read, optional

MEAN = Mean()
_NEEDS = {
    "constraint_measure": "constraint or terminal_constraint",
    "path_measure": "`def path_constraint(self, t, y, u)`, with path_lower or path_upper",
}


def is_mean(measure: Measure) -> bool:
    return type(measure) is Mean


def is_measure(value: Any) -> bool:
    return isinstance(value, Measure) or (isinstance(value, type) and issubclass(value, Measure))


def read_measures(problem: Problem, k: int, j: int) -> tuple[Measure, ...]:
    """For the cost, the k constraints and the j path constraints; or none, if all are means."""
    counts = {"cost_measure": 1, "constraint_measure": k, "path_measure": j}
    found = tuple(measure for name, count in counts.items() for measure in _read(problem, name, count))
    return () if all(map(is_mean, found)) else found


def _read(problem: Problem, name: str, count: int) -> list[Measure]:
    given, owner = optional(problem, name), type(problem).__name__
    if given is None:
        return [MEAN] * count
    listed = list(given) if isinstance(given, list | tuple) else [given]
    known = available("measures") if any(isinstance(entry, str) for entry in listed) else []
    if not any(is_measure(entry) or (isinstance(entry, str) and entry in known) for entry in listed):
        if not is_read(type(problem), name) and any(entry is not None for entry in listed):
            advice = "Give one, such as socpkit.measures.CVaR(tail=0.05)."
            advice += f" {suggestion(given, known)}" if known and "(" not in str(given) else ""
            warn(f"{owner}.{name} = {given!r:.60} is no Measure, so the mean is used. {advice}", UserWarning)
        return [MEAN] * count
    measures = [MEAN if entry is None else _resolved(name, entry) for entry in listed]
    if all(map(is_mean, measures)):
        return [MEAN] * count
    if not count:
        raise ProblemError(f"{owner} has a {name}, but nothing to measure. Define {_NEEDS[name]}.")
    if len(measures) not in (1, count):
        raise ProblemError(f"{name} lists {len(measures)} measures for {count} column(s). Give one, or one for each.")
    if isinstance(given, str) and is_read(type(problem), name):
        warn(
            f"{owner}.{name} = {given!r} replaces the mean by that measure, though the problem's code reads it too. "
            f"If it is your own, rename it; else give the Measure itself.",
            UserWarning,
        )
    return measures * (count // len(measures))


def _resolved(name: str, entry: Any) -> Measure:
    try:
        return resolve("measures", entry)
    except RegistryError:
        raise
    except OptionError as error:
        raise ProblemError(f"{name} is at fault. {error}") from None


class Restated(NamedTuple):
    bounds: Bounds
    measures: tuple[Measure, ...]


def chance_factor(measure: Measure) -> float:
    """What a lone `Probability` is multiplied by, as in a percentage. 0 for any other measure."""
    (factor, first), *others = terms(measure)
    return factor if type(first) is Probability and not others else 0.0


def deciding_share(measure: Measure, ends: tuple[float, float]) -> float:
    """Of the paths, on which a measure between those bounds rests. A chance's bounds say how rare it is."""
    chances = [end / factor for end in ends] if (factor := chance_factor(measure)) else []
    shares = [Quantile(chance)._deciding_share() for chance in chances if 0 < chance < 1]
    return min(shares) if shares else measure._deciding_share()


def as_quantiles(bounds: Bounds, measures: tuple[Measure, ...]) -> Restated:
    """P(X > 0) ≤ p says that the 1 - p quantile of X is at most 0. That is nearly linear, and never flat."""
    names, ends, found = list(bounds.names), np.column_stack([bounds.lower, bounds.upper]), list(measures)
    for at, factor in enumerate(map(chance_factor, measures)):
        if not factor:
            continue
        low, high = np.sort(ends[at] / factor).tolist()
        if high <= 0 or low >= 1 or 1 < high < np.inf:
            raise ProblemError(
                f"{names[at]!r} is a chance, and is to be {bounds.text(at)}. Paths can show only a bound strictly "
                f"between 0 and 1, such as 0.05 for 5%. For a limit on every path, let the control keep to it: see "
                f"the store in the manual's gallery."
            )
        held = {end for end in (low, high) if 0 < end < 1}
        if len(held) == 1:
            found[at] = ChanceQuantile(level := 1 - held.pop(), leeway=(low > 0) - (high < 1))
            names[at], ends[at] = (
                f"{level:g} quantile of {names[at]}",
                np.where([low > 0, high < 1], 0, [-np.inf, np.inf]),
            )
    return Restated(Bounds(tuple(names), *ends.T.copy()), tuple(found))
