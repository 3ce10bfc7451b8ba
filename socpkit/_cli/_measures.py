"""Read a measure of risk from the command line, as in `mean + 2 * cvar(tail=0.1)`.

The text is parsed as a Python expression, but is never run. Only lists, arithmetic, literals and the names of
registered measures are understood. A bare name stands for that measure with its default options.
"""

import ast
import inspect
import operator
import re
from collections.abc import Callable
from typing import Any

from socpkit._core.errors import OptionError, SocpError
from socpkit._core.registry import available, instantiate, lookup
from socpkit.measures import Measure

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.USub: operator.neg,
}
_ADVICE = 'Write one from `socpkit list measures`, as in "cvar(tail=0.1)" or "mean + 2 * variance".'


def names_a_measure(text: str) -> bool:
    """Return whether any word of the text is the name of a registered measure, in upper or lower case."""
    words = set(re.findall(r"\w+", text.lower()))
    return any(name.lower() in words for name in available("measures"))


def read_measure(field: str, text: str) -> Any:
    """Return a measure, None for the mean, or a list of those. An error names the problem's `field`."""
    cause = ""
    try:
        result = _evaluate(ast.parse(text.strip(), mode="eval").body)
        entries = result if isinstance(result, list) else [result]
        if all(entry is None or isinstance(entry, Measure) for entry in entries):
            return result
    except SocpError as error:
        cause = " " + str(error).partition(" Pass an instance")[0]  # That advice is for Python, so it is not shown.
    except (SyntaxError, ValueError, TypeError, KeyError, ZeroDivisionError):
        pass
    raise OptionError(f"{field}: cannot read {text!r} as a measure.{cause} {_ADVICE}")


def _evaluate(node: ast.expr) -> Any:
    """Return the value of one node of the expression."""
    match node:
        case ast.List(entries):
            return [_evaluate(entry) for entry in entries]
        case ast.BinOp(left, sign, right):
            return _OPERATORS[type(sign)](_evaluate(left), _evaluate(right))
        case ast.UnaryOp(sign, operand):
            return _OPERATORS[type(sign)](_evaluate(operand))
        case ast.Name(name):
            return None if name.lower() in ("none", "null") else instantiate(_measure_class(name), {})
        case ast.Call(ast.Name(name), arguments, keywords):
            cls = _measure_class(name)
            positional = [ast.literal_eval(argument) for argument in arguments]
            options = inspect.signature(cls).bind_partial(*positional).arguments
            for keyword in keywords:
                options[str(keyword.arg)] = ast.literal_eval(keyword.value)
            return instantiate(cls, options)
    return ast.literal_eval(node)


def _measure_class(name: str) -> type:
    """Return a registered measure. Lower case is tried too, since reports write "CVaR" for "cvar"."""
    return lookup("measures", name if name in available("measures") else name.lower())
