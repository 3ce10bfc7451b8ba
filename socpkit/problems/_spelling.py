"""Find attributes of a problem that look like misspelt settings or methods.

A problem is stated by naming attributes, so a typo such as `constraint_uper` would silently drop a bound. Before a
problem is read, each of its public attributes is therefore compared with the names of the interface, both by
similarity and through a table of likely synonyms. An attribute that the problem's own code reads is never reported.

The names fall into two groups. A near miss of a name from the first release is an error: see `check_spelling`. The
*later* names came after users had written programs, which may use them, or names like them, for their own ends. A near
miss of one of those is only a warning: see `warn_of_near_misses`.
"""

import difflib
import functools
import inspect
from collections.abc import Mapping, Sequence
from typing import Any

from socpkit._core.errors import ProblemError, SocpError, warn
from socpkit.problems._base import (
    DEFAULTS,
    DERIVATIVES,
    RUNNING_METHODS,
    SETTINGS,
    TERMINAL_METHODS,
    BaseProblem,
    defines,
)
from socpkit.problems._discrete_time import STAGE_METHODS, DiscreteTimeProblem
from socpkit.problems._introspection import is_read

# The least similarity, by difflib's ratio, of a near miss. It allows about one wrong letter in seven.
_LEAST_SIMILARITY = 0.85


def _synonyms_of_bounds() -> dict[str, str]:
    """Map names such as `u_max`, `min_control` and `constraint_ub` to the bounds that they suggest."""
    setting_of_noun = {"control": "control", "u": "control", "constraint": "constraint"}
    words_of_side = {
        "lower": ("min", "lb", "lower", "lower_bound"),
        "upper": ("max", "ub", "bound", "bounds", "limit", "upper", "upper_bound"),
    }
    synonyms = {}
    for noun, setting in setting_of_noun.items():
        for side, words in words_of_side.items():
            for word in words:
                synonyms[f"{noun}_{word}"] = f"{setting}_{side}"
                synonyms[f"{word}_{noun}"] = f"{setting}_{side}"
    return synonyms


_ORIGINAL_NAMES = (*SETTINGS, *RUNNING_METHODS, *TERMINAL_METHODS, *DERIVATIVES, "exact_solution")
_ORIGINAL_SYNONYMS = {
    "cost": "running_cost",
    "stage_cost": "running_cost",
    "final_cost": "terminal_cost",
    "final_constraint": "terminal_constraint",
    "running_constraint": "constraint",
    "terminal_constraint_lower": "constraint_lower",
    "terminal_constraint_upper": "constraint_upper",
    "closed_loop": "feedback",
    "n_controls": "control_dim",
    "num_controls": "control_dim",
    **_synonyms_of_bounds(),
}

MEASURE_SETTINGS = ("cost_measure", "constraint_measure", "path_measure")
SPACE_SETTINGS = ("state_space", "terminal_space", "control_space")
_PATH_SETTINGS = ("path_lower", "path_upper", "path_names")
LATER_SETTINGS = ("jumps", "policy_reads", *_PATH_SETTINGS, *MEASURE_SETTINGS, *SPACE_SETTINGS, "discount")

# These are the later names whose near misses are reported. Too many ordinary words are like the others.
_LATER_NAMES = ("policy_reads", *_PATH_SETTINGS, *MEASURE_SETTINGS, "path_constraint")
_LATER_SYNONYMS = {
    "path_constraint_lower": "path_lower",
    "path_constraint_upper": "path_upper",
    "path_constraint_names": "path_names",
    "path_constraint_measure": "path_measure",
    "state_constraint": "path_constraint",
    "terminal_constraint_measure": "constraint_measure",
}

# No released program has a `DiscreteTimeProblem`, so a near miss of any of its names is an error.
_DISCRETE_NAMES = (
    *(name for name in SETTINGS if name != "noise_dim"),
    *STAGE_METHODS,
    *TERMINAL_METHODS,
    *SPACE_SETTINGS,
    *("shock", "shock_probabilities", "discount", "exact_solution"),
)
_DISCRETE_SYNONYMS = {
    **{name: meant for name, meant in _ORIGINAL_SYNONYMS.items() if meant in _DISCRETE_NAMES},
    **dict.fromkeys(["cost", "running_cost"], "stage_cost"),
    **dict.fromkeys(["constraint", "running_constraint"], "stage_constraint"),
    **dict.fromkeys(["noise", "diffusion", "jumps"], "shock"),
    **dict.fromkeys(["discount_factor", "discount_rate"], "discount"),
    **dict.fromkeys(["state_lower", "state_upper", "state_bounds"], "state_space"),
    **dict.fromkeys(["action_space", "actions"], "control_space"),
    **dict.fromkeys(["done", "stops", "end"], "ends"),
    "drift": "transition",
    "probabilities": "shock_probabilities",
}


def check_spelling(problem: BaseProblem) -> None:
    """Raise a `ProblemError` for an unread attribute that nearly spells a name of its class's first release."""
    is_discrete = isinstance(problem, DiscreteTimeProblem)
    names = (*_DISCRETE_NAMES, "noise_dim") if is_discrete else _ORIGINAL_NAMES
    synonyms = _DISCRETE_SYNONYMS if is_discrete else _ORIGINAL_SYNONYMS
    exempt = {*names, *_LATER_NAMES, *_LATER_SYNONYMS}
    for name in dir(problem):
        if name.startswith("_") or name in exempt:
            continue
        intended = _discrete_name_like(name) if is_discrete else _original_name_like(name)
        if intended is None:
            continue
        is_of_other_class = is_discrete and name in RUNNING_METHODS
        if (
            name in synonyms and not is_of_other_class and _is_given(problem, intended)
        ):  # As in `control_upper = u_max`.
            continue
        if not is_read(type(problem), name):
            raise ProblemError(
                f"{type(problem).__name__} has {name!r}, which nothing reads. Did you mean {intended!r}? "
                f"Rename it, or start its name with an underscore if it is your own."
            )


def warn_of_near_misses(problem: BaseProblem, settings_by_type: Mapping[type, tuple[str, ...]]) -> None:
    """Warn of each attribute that seems meant for a later setting, and that nothing reads.

    Either its name gives it away, or its value does. `settings_by_type` maps a class, such as `Measure`, to the
    settings that take one. An instance under another name is suspect if none of those settings is set.
    """
    unset_by_type = {
        cls: settings
        for cls, settings in settings_by_type.items()
        if all(optional_attribute(problem, setting) is None for setting in settings)
    }
    exempt = {*_ORIGINAL_NAMES, *_LATER_NAMES, *LATER_SETTINGS}
    if isinstance(problem, DiscreteTimeProblem):
        exempt.update(_DISCRETE_NAMES)
    for name in dir(problem):
        if name.startswith("_") or name in exempt:
            continue
        candidates = _later_settings_meant(problem, name, unset_by_type)
        if candidates and not is_read(type(problem), name):
            choices = " or ".join(map(repr, candidates))
            warn(f"{type(problem).__name__} has {name!r}, which nothing reads. Did you mean {choices}?", UserWarning)


def optional_attribute(problem: BaseProblem, name: str) -> Any:
    """Return the attribute that has one of the later names, or None if it is missing or fails.

    It may be a property of the user's that has nothing to do with socpkit, and that works only once their code has
    prepared it. An error of socpkit's own, as from a bad `Jumps`, shows that the setting was meant, and is raised.
    """
    try:
        return getattr(problem, name, None)
    except SocpError:
        raise
    except Exception:
        return None


def _later_settings_meant(
    problem: BaseProblem, name: str, unset_by_type: Mapping[type, tuple[str, ...]]
) -> Sequence[str]:
    """Return the later settings for which an attribute may have been meant, going by its name and then by its type."""
    similar_name = _later_name_like(name)
    if similar_name is not None:
        return (similar_name,)
    value = inspect.getattr_static(problem, name, None)
    for cls, settings in unset_by_type.items():
        entries = value if isinstance(value, list | tuple) and settings == SPACE_SETTINGS else [value]
        if any(isinstance(entry, cls) for entry in entries):
            return settings
    return ()


@functools.cache
def _original_name_like(name: str) -> str | None:
    return _name_like(name, _ORIGINAL_NAMES, _ORIGINAL_SYNONYMS)


@functools.cache
def _discrete_name_like(name: str) -> str | None:
    return _name_like(name, _DISCRETE_NAMES, _DISCRETE_SYNONYMS)


@functools.cache
def _later_name_like(name: str) -> str | None:
    return _name_like(name, _LATER_NAMES, _LATER_SYNONYMS)


def _name_like(name: str, known: Sequence[str], synonyms: Mapping[str, str]) -> str | None:
    """Return the known name of which `name` is a synonym or a near miss, or None."""
    if name in synonyms:
        return synonyms[name]
    matches = difflib.get_close_matches(name.lower(), known, n=1, cutoff=_LEAST_SIMILARITY)
    return matches[0] if matches else None


def _is_given(problem: BaseProblem, name: str) -> bool:
    """Return whether the problem overrides the default of a setting or a method."""
    if name in DEFAULTS:
        return getattr(problem, name) is not DEFAULTS[name]
    return defines(problem, name)
