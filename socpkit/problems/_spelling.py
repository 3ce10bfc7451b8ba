"""Find attributes of a problem that look like misspelt settings or methods."""

import difflib
import types
from collections.abc import Iterator
from typing import Any

from socpkit._errors import ProblemError
from socpkit.problems._base import DEFAULTS, DERIVATIVES, RUNNING_METHODS, SETTINGS, TERMINAL_METHODS, Problem, defines

_KNOWN = (*SETTINGS, *RUNNING_METHODS, *TERMINAL_METHODS, *DERIVATIVES, "exact_solution")
_SYNONYMS = {
    "cost": "running_cost",
    "stage_cost": "running_cost",
    "final_cost": "terminal_cost",
    "final_constraint": "terminal_constraint",
    "running_constraint": "constraint",
    "terminal_constraint_lower": "constraint_lower",
    "terminal_constraint_upper": "constraint_upper",
    "closed_loop": "feedback",
    **{
        f"{prefix}_{word}": f"{setting}_{side}"
        for prefix, setting in (("control", "control"), ("u", "control"), ("constraint", "constraint"))
        for word, side in (("min", "lower"), ("lb", "lower"), ("max", "upper"), ("ub", "upper"), ("bounds", "upper"))
    },
}


def check_spelling(problem: Problem) -> None:
    """Refuse an attribute that nearly spells one of ours, unless the problem's own code reads it."""
    unknown = {name for name in dir(problem) if not name.startswith("_") and name not in _KNOWN}
    for name in sorted(unknown - _names_read(type(problem))):
        near = difflib.get_close_matches(name.lower(), _KNOWN, n=1, cutoff=0.85)
        meant = _SYNONYMS.get(name) or (near[0] if near else None)
        if meant is None or (name in _SYNONYMS and _is_given(problem, meant)):
            continue
        raise ProblemError(
            f"{type(problem).__name__} has {name!r}, which nothing reads. Did you mean {meant!r}? "
            f"Rename it, or start its name with an underscore if it is your own."
        )


def _is_given(problem: Problem, name: str) -> bool:
    return getattr(problem, name) is not DEFAULTS[name] if name in DEFAULTS else defines(problem, name)


def _names_read(cls: type) -> set[str]:
    members = (member for base in cls.__mro__[:-1] for name, member in vars(base).items() if not name.endswith("__"))
    return {name for member in members for code in _code_of(member) for name in code.co_names}


def _code_of(member: Any) -> Iterator[types.CodeType]:
    if isinstance(member, types.CodeType):
        yield member
        for constant in member.co_consts:
            if isinstance(constant, types.CodeType):
                yield from _code_of(constant)
        return
    for link in ("__code__", "fget", "func", "__wrapped__"):
        if (inner := getattr(member, link, None)) is not None:
            yield from _code_of(inner)
