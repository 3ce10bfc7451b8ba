"""Read the measures of risk that a problem sets for its cost and its constraints.

A problem may set `cost_measure`, `constraint_measure` and `path_measure`. Each is a `Measure`, a registered name, or a
list with one for each column. What is not set is the mean. `Model.of` calls `read_measures`.

A problem written before these settings existed may use their names for something of its own. So a value that is no
measure is left alone, and is warned of only if the problem's own code never reads it.
"""

from typing import Any

from socpkit._core.arguments import suggestion
from socpkit._core.errors import OptionError, ProblemError, RegistryError, warn
from socpkit._core.registry import available, resolve
from socpkit.measures import Mean, Measure, Probability, Quantile
from socpkit.measures._base import terms
from socpkit.problems._base import BaseProblem
from socpkit.problems._introspection import is_read
from socpkit.problems._spelling import optional_attribute

MEAN = Mean()

_WHAT_IT_MEASURES = {
    "constraint_measure": "constraint or terminal_constraint",
    "path_measure": "`def path_constraint(self, t, y, u)`, with path_lower or path_upper",
}


def is_mean(measure: Measure) -> bool:
    """Return whether this is the plain mean. A subclass of it may be something else."""
    return type(measure) is Mean


def is_measure(value: Any) -> bool:
    """Return whether this is a measure, or the class of one."""
    return isinstance(value, Measure) or (isinstance(value, type) and issubclass(value, Measure))


def chance_factor(measure: Measure) -> float:
    """Return what a lone `Probability` is multiplied by, such as 100 for a percentage. Return 0 for other measures."""
    (factor, first_term), *other_terms = terms(measure)
    return factor if type(first_term) is Probability and not other_terms else 0.0


def tail_share(measure: Measure, lower: float, upper: float) -> float:
    """Return the share of the paths on which a measure rests. For a chance, its bounds say how rare the event is."""
    factor = chance_factor(measure)
    chances = [lower / factor, upper / factor] if factor else []
    shares = [Quantile(chance)._deciding_share() for chance in chances if 0 < chance < 1]
    return min(shares) if shares else measure._deciding_share()


def read_measures(problem: BaseProblem, k: int, j: int) -> tuple[Measure, ...]:
    """Return the measures of the cost, the k constraints and the j path constraints, or none if all are means."""
    measures = (
        *_read_setting(problem, "cost_measure", 1),
        *_read_setting(problem, "constraint_measure", k),
        *_read_setting(problem, "path_measure", j),
    )
    return () if all(map(is_mean, measures)) else measures


def _read_setting(problem: BaseProblem, name: str, columns: int) -> list[Measure]:
    """Return one measure for each of the columns that the setting of this name applies to."""
    given = optional_attribute(problem, name)
    if given is None:
        return [MEAN] * columns
    entries = list(given) if isinstance(given, list | tuple) else [given]
    known_names = available("measures") if any(isinstance(entry, str) for entry in entries) else []
    if not any(is_measure(entry) or (isinstance(entry, str) and entry in known_names) for entry in entries):
        if any(entry is not None for entry in entries) and not is_read(type(problem), name):
            _warn_of_no_measure(problem, name, given, known_names)
        return [MEAN] * columns

    measures = [MEAN if entry is None else _resolved(name, entry) for entry in entries]
    if all(map(is_mean, measures)):
        return [MEAN] * columns
    owner = type(problem).__name__
    if columns == 0:
        raise ProblemError(f"{owner} has a {name}, but nothing to measure. Define {_WHAT_IT_MEASURES[name]}.")
    if len(measures) not in (1, columns):
        raise ProblemError(f"{name} lists {len(measures)} measures for {columns} column(s). Give one, or one for each.")
    if isinstance(given, str) and is_read(type(problem), name):
        warn(
            f"{owner}.{name} = {given!r} replaces the mean by that measure, though the problem's code reads it too. "
            f"If it is your own, rename it; else give the Measure itself.",
            UserWarning,
        )
    return measures * (columns // len(measures))


def _warn_of_no_measure(problem: BaseProblem, name: str, given: Any, known_names: list[str]) -> None:
    advice = "Give one, such as socpkit.measures.CVaR(tail=0.05)."
    if known_names and "(" not in str(given):  # it may be a misspelt name
        advice += f" {suggestion(given, known_names)}"
    warn(f"{type(problem).__name__}.{name} = {given!r:.60} is no Measure, so the mean is used. {advice}", UserWarning)


def _resolved(name: str, entry: Any) -> Measure:
    try:
        return resolve("measures", entry)
    except RegistryError:
        raise
    except OptionError as error:
        raise ProblemError(f"{name} is at fault. {error}") from None
