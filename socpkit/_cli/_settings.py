"""Read a discount, a space or samples from the command line, as in `Discount(rate=0.05)` or `[Interval(0,4),None]`.

The text is parsed as a Python expression, but is never run. Only lists, literals and calls of those classes are
understood.
"""

import ast
import re
from collections.abc import Callable
from typing import Any

from socpkit._core.errors import OptionError
from socpkit.problems import Choice, Discount, Integers, Interval, Samples

_CLASSES = {cls.__name__.lower(): cls for cls in (Discount, Interval, Integers, Choice, Samples)}
_CALL = re.compile(rf"[\s\[(]*(?:[^'\"]*,\s*)?(?:{'|'.join(_CLASSES)})\(", re.IGNORECASE)


def names_a_setting(text: str) -> bool:
    """Return whether the text is a call of one of the classes, or a list that holds one."""
    return _CALL.match(text) is not None


def read_setting(field: str, text: str, read_literal: Callable[[ast.expr], Any]) -> Any:
    """Return the object or the list that the text spells. An error names the problem's `field`."""

    def evaluate(node: ast.expr) -> Any:
        match node:
            case ast.List(entries) | ast.Tuple(entries):
                return [evaluate(entry) for entry in entries]
            case ast.Call(ast.Name(name), arguments, keywords):
                options = {str(keyword.arg): read_literal(keyword.value) for keyword in keywords}
                return _CLASSES[name.lower()](*map(read_literal, arguments), **options)
        return read_literal(node)

    try:
        return evaluate(ast.parse(text.strip(), mode="eval").body)
    except (SyntaxError, ValueError, TypeError, KeyError) as error:
        cause = f" {error}" if type(error).__module__.startswith("socpkit") else ""
        raise OptionError(
            f"{field}: cannot read {text!r}.{cause} Write it as in Python, such as Discount(factor=0.95), "
            f"Choice([0,1]) or [Interval(0,4),None]."
        ) from None
