"""Find attributes of a problem that look like misspelt settings or methods."""

import difflib
import dis
import functools
import inspect
import types
from collections.abc import Iterator, Mapping
from typing import Any

from socpkit._core.code import with_nested
from socpkit._core.errors import ProblemError, SocpError, warn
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
    **dict.fromkeys(("n_controls", "num_controls"), "control_dim"),
    **{
        name: f"{setting}_{side}"
        for noun, setting in (("control", "control"), ("u", "control"), ("constraint", "constraint"))
        for side, words in (("lower", ("min", "lb")), ("upper", ("max", "ub", "bound", "bounds", "limit")))
        for word in (*words, side, f"{side}_bound")
        for name in (f"{noun}_{word}", f"{word}_{noun}")
    },
}
# A released program may use these names, or their like, for its own ends. So a near miss is only warned of.
MEASURE_SETTINGS = ("cost_measure", "constraint_measure", "path_measure")
LATER_SETTINGS = ("jumps", "policy_reads", "path_lower", "path_upper", "path_names", *MEASURE_SETTINGS)
_LATER_NAMES = (*LATER_SETTINGS[1:], "path_constraint")  # too many honest words are like "jumps"
_LATER_SYNONYMS = {
    **{f"path_constraint_{word}": f"path_{word}" for word in ("lower", "upper", "names", "measure")},
    "state_constraint": "path_constraint",
    "terminal_constraint_measure": "constraint_measure",
}
INITIALISERS = ("__init__", "__post_init__", "__attrs_post_init__")


def check_spelling(problem: Problem) -> None:
    """Refuse an attribute that nearly spells one of ours, unless the problem's own code reads it."""
    for name in dir(problem):
        meant = None if name.startswith("_") or name in (*_KNOWN, *_LATER_NAMES, *_LATER_SYNONYMS) else _meant_by(name)
        if meant is None or (name in _SYNONYMS and _is_given(problem, meant)) or is_read(type(problem), name):
            continue
        raise ProblemError(
            f"{type(problem).__name__} has {name!r}, which nothing reads. Did you mean {meant!r}? "
            f"Rename it, or start its name with an underscore if it is your own."
        )


def question_spelling(problem: Problem, ours: Mapping[type, tuple[str, ...]]) -> None:
    """Warn of what looks meant for a later name: by its own, or by a type of `ours` whose settings are all unset."""
    unset = {kind: names for kind, names in ours.items() if all(optional(problem, name) is None for name in names)}
    for name in dir(problem):
        if name.startswith("_") or name in (*LATER_SETTINGS, *_LATER_NAMES, *_KNOWN):
            continue
        value = inspect.getattr_static(problem, name, None)
        meant = _later_like(name) or next((names for kind, names in unset.items() if isinstance(value, kind)), ())
        if meant and not is_read(type(problem), name):
            guess = " or ".join(map(repr, meant))
            warn(f"{type(problem).__name__} has {name!r}, which nothing reads. Did you mean {guess}?", UserWarning)


def optional(problem: Problem, name: str) -> Any:
    """An attribute that may be the user's own, and need not work until their code has prepared it."""
    try:
        return getattr(problem, name, None)
    except SocpError:
        raise
    except Exception:
        return None


@functools.cache
def _later_like(name: str) -> tuple[str, ...]:
    near = difflib.get_close_matches(name.lower(), _LATER_NAMES, n=1, cutoff=0.85)
    return (_LATER_SYNONYMS[name],) if name in _LATER_SYNONYMS else tuple(near)


@functools.cache
def _meant_by(name: str) -> str | None:
    near = difflib.get_close_matches(name.lower(), _KNOWN, n=1, cutoff=0.85)
    return _SYNONYMS.get(name) or (near[0] if near else None)


def _is_given(problem: Problem, name: str) -> bool:
    return getattr(problem, name) is not DEFAULTS[name] if name in DEFAULTS else defines(problem, name)


def is_read(cls: type, attribute: str) -> bool:
    """Whether code that the user wrote loads the attribute. Storing it does not count."""
    return any(
        attribute in attributes_read(member)
        for base in cls.__mro__[:-1]
        for name, member in vars(base).items()
        if name in INITIALISERS or not name.endswith("__")
    )


def attributes_read(member: Any) -> set[str]:
    """The attributes that a method or a property of the user's loads."""
    return {
        step.argval
        for code in _code_of(member)
        if not code.co_filename.startswith("<attrs generated")
        for step in dis.get_instructions(code)
        if step.opname in ("LOAD_ATTR", "LOAD_METHOD")
    }


def _code_of(member: Any) -> Iterator[types.CodeType]:
    if isinstance(member, types.CodeType):
        yield from with_nested(member)
        return
    for link in ("__code__", "fget", "func", "__wrapped__"):
        if (inner := getattr(member, link, None)) is not None:
            yield from _code_of(inner)
