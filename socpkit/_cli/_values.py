"""Values typed on the command line."""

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
from socpkit._core.errors import OptionError
from socpkit._tables.table import Table
from socpkit.problems._kinds import Untyped
from socpkit.problems._risk import is_measure
from socpkit.problems._spelling import MEASURE_SETTINGS

_WORDS = {"true": True, "false": False, "none": None, "null": None, "inf": math.inf, "nan": math.nan}
_FILE_NAME = re.compile(r"[^][(),*]*\.[A-Za-z]\w*")
_NUMBERS = re.compile(r"[-+\d.,\s]*")


class _Words(ast.NodeTransformer):
    def visit_Name(self, node: ast.Name) -> ast.Constant:
        return ast.Constant(_WORDS.get(node.id.lower(), node.id))


def value(text: str) -> Any:
    """A number, a list, a boolean, None, inf or a word. `0.5/i` is that function of the iteration."""
    if text.endswith("/i") and isinstance(first := value(text[:-2]), int | float):
        return lambda iteration: first / iteration
    try:
        return ast.literal_eval(_Words().visit(ast.parse(text.strip(), mode="eval")))
    except (SyntaxError, ValueError, TypeError):
        raise argparse.ArgumentTypeError(
            f"cannot read {text!r}: write a number, a list such as [1,2], true, false, None, inf or a word. "
            f"Other text needs quotes that the shell leaves, as in \"'two words'\""
        ) from None


def single_value(text: str) -> Any:
    """As `value`, but 0,5 is refused: it may be a list, or one half."""
    found = value(text)
    if isinstance(found, tuple) and not text.lstrip().startswith("("):
        raise argparse.ArgumentTypeError(f"{text!r} is ambiguous: write decimals with a point, and a list as [{text}]")
    return found


@attrs.frozen
class Typed(Untyped):
    """What was typed for a field of a problem. For a field that holds text it is that text, and for a table a file."""

    text: str

    def like(self, name: str, old: Any) -> Any:
        if _wants_measure(name, old, self.text):
            return read_measure(name, self.text)
        if isinstance(old, str | PurePath):
            with contextlib.suppress(argparse.ArgumentTypeError):
                found = value(self.text)
                if found is None or (isinstance(found, str) and self.text.lstrip()[0] in "'\""):
                    return found
            return self.text
        try:
            return single_value(self.text)
        except argparse.ArgumentTypeError as error:
            if isinstance(old, Table) and not _NUMBERS.fullmatch(self.text):
                return self.text
            if (old is None or old is inspect.Parameter.empty) and _FILE_NAME.fullmatch(self.text):
                return self.text
            raise OptionError(f"{name}: {error}.") from None


def _wants_measure(name: str, old: Any, text: str) -> bool:
    """A field with the name of a measure's setting may be a program's own, so there a lone word stays a word."""
    if any(map(is_measure, old if isinstance(old, list | tuple) else [old])):
        return True
    return name in MEASURE_SETTINGS and not text.strip("'\" ").isidentifier() and names_a_measure(text)


def assignment(text: str) -> tuple[str, Any]:
    name, typed = field_assignment(text)
    return name, single_value(typed.text)


def field_assignment(text: str) -> tuple[str, Typed]:
    name, sign, rest = text.partition("=")
    if not (sign and name.strip()):
        raise argparse.ArgumentTypeError(f"write NAME=VALUE, not {text!r}")
    return name.strip(), Typed(rest)


def count(text: str) -> int:
    """A whole number, which may be written as 1e5."""
    try:
        if float(text).is_integer():
            return int(text) if text.isdigit() else int(float(text))
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number")


def counts(text: str) -> list[int]:
    return [count(part) for part in text.split(",")]
