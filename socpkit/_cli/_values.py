"""Turn the text of a command-line argument into a value.

The `parse_` functions are the `type` of an argparse flag. They read Python's literals, and never run any code.

A problem's field cannot be read so early, because its meaning depends on what the field holds: `prices.csv` is a file
for a table, and `cvar(0.1)` is a measure. So it is kept as a `FieldText` until the problem is built.
"""

import argparse
import ast
import contextlib
import inspect
import math
import re
from pathlib import PurePath
from typing import Any

import attrs

from socpkit._cli._measures import names_a_measure, read_measure
from socpkit._cli._settings import names_a_setting, read_setting
from socpkit._core.errors import OptionError
from socpkit._tables.table import Table
from socpkit.problems._field_types import Untyped
from socpkit.problems._risk import is_measure
from socpkit.problems._spelling import MEASURE_SETTINGS

_WORDS = {"true": True, "false": False, "none": None, "null": None, "inf": math.inf, "nan": math.nan}
_FILE_NAME = re.compile(r"[^][(),*]*\.[A-Za-z]\w*")
_NUMBERS = re.compile(r"[-+\d.,\s]*")


class _WordsToConstants(ast.NodeTransformer):
    """Replaces each bare word by its constant, such as True or infinity, or else by itself as a string."""

    def visit_Name(self, node: ast.Name) -> ast.Constant:
        return ast.Constant(_WORDS.get(node.id.lower(), node.id))


def _literal(node: ast.expr) -> Any:
    return ast.literal_eval(_WordsToConstants().visit(node))


def parse_value(text: str) -> Any:
    """Return a number, a list, a boolean, None or a word. The step size `0.5/i` is a function of the iteration."""
    if text.endswith("/i"):
        numerator = parse_value(text.removesuffix("/i"))
        if isinstance(numerator, int | float):
            return lambda iteration: numerator / iteration
    try:
        return _literal(ast.parse(text.strip(), mode="eval").body)
    except (SyntaxError, ValueError, TypeError):
        raise argparse.ArgumentTypeError(
            f"cannot read {text!r}: write a number, a list such as [1,2], true, false, None, inf or a word. "
            f"Other text needs quotes that the shell leaves, as in \"'two words'\""
        ) from None


def parse_single_value(text: str) -> Any:
    """Return what `parse_value` does, but refuse `0,5`, which could be a list or one half."""
    parsed = parse_value(text)
    if isinstance(parsed, tuple) and not text.lstrip().startswith("("):
        raise argparse.ArgumentTypeError(f"{text!r} is ambiguous: write decimals with a point, and a list as [{text}]")
    return parsed


@attrs.frozen
class FieldText(Untyped):
    """What was typed for a field of a problem. For a field that holds text it is that text, and for a table a file."""

    text: str

    def like(self, name: str, old: Any) -> Any:
        """Return the value for the field `name`, of the kind that its `old` value suggests."""
        if _wants_measure(name, old, self.text):
            return read_measure(name, self.text)
        if isinstance(old, str | PurePath):
            return self._as_text()
        if names_a_setting(self.text):
            return read_setting(name, self.text, _literal)
        try:
            return parse_single_value(self.text)
        except argparse.ArgumentTypeError as error:
            if self._names_a_file(old):
                return self.text
            raise OptionError(f"{name}: {error}.") from None

    def _as_text(self) -> str | None:
        """Return the text as it is, unless it is in quotes or spells None."""
        with contextlib.suppress(argparse.ArgumentTypeError):
            parsed = parse_value(self.text)
            if parsed is None or (isinstance(parsed, str) and self.text.lstrip()[0] in "'\""):
                return parsed
        return self.text

    def _names_a_file(self, old: Any) -> bool:
        """Return whether text that is no literal should be taken for a file, and not for a mistake."""
        if isinstance(old, Table):
            return not _NUMBERS.fullmatch(self.text)
        has_no_kind = old is None or old is inspect.Parameter.empty
        return has_no_kind and bool(_FILE_NAME.fullmatch(self.text))


def _wants_measure(name: str, old: Any, text: str) -> bool:
    """Return whether the text is to be read as a measure of risk."""
    old_entries = old if isinstance(old, list | tuple) else [old]
    if any(map(is_measure, old_entries)):
        return True
    # A field named like a measure's setting may be the program's own, so there a lone word stays a word.
    is_lone_word = text.strip("'\" ").isidentifier()
    return name in MEASURE_SETTINGS and not is_lone_word and names_a_measure(text)


def parse_assignment(text: str) -> tuple[str, Any]:
    """Return the name and the value of NAME=VALUE."""
    name, typed = parse_field_assignment(text)
    return name, parse_single_value(typed.text)


def parse_field_assignment(text: str) -> tuple[str, FieldText]:
    """Return the name and the unread text of NAME=VALUE."""
    name, sign, rest = text.partition("=")
    if not (sign and name.strip()):
        raise argparse.ArgumentTypeError(f"write NAME=VALUE, not {text!r}")
    return name.strip(), FieldText(rest)


def parse_count(text: str) -> int:
    """Return a whole number, which may be written as 1e5."""
    try:
        if float(text).is_integer():
            return int(text) if text.isdigit() else int(float(text))
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number")


def parse_counts(text: str) -> list[int]:
    return [parse_count(part) for part in text.split(",")]
