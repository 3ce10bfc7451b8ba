"""Measures typed on the command line, as in `mean + 2 * cvar(tail=0.1)`."""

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
_FORM = 'Write one from `socpkit list measures`, as in "cvar(tail=0.1)" or "mean + 2 * variance".'


def names_a_measure(text: str) -> bool:
    return not set(re.findall(r"\w+", text.lower())).isdisjoint(map(str.lower, available("measures")))


def read_measure(field: str, text: str) -> Any:
    """A measure, `None` for the mean, or a list of those. The text is never run as code."""
    cause = ""
    try:
        found = _built(ast.parse(text.strip(), mode="eval").body)
        if all(each is None or isinstance(each, Measure) for each in (found if isinstance(found, list) else [found])):
            return found
    except SocpError as error:
        cause = " " + str(error).partition(" Pass an instance")[0]
    except (SyntaxError, ValueError, TypeError, KeyError, ZeroDivisionError):
        pass
    raise OptionError(f"{field}: cannot read {text!r} as a measure.{cause} {_FORM}")


def _built(node: ast.expr) -> Any:
    match node:
        case ast.List(entries):
            return [*map(_built, entries)]
        case ast.BinOp(left, sign, right):
            return _OPERATORS[type(sign)](_built(left), _built(right))
        case ast.UnaryOp(sign, operand):
            return _OPERATORS[type(sign)](_built(operand))
        case ast.Name(name):
            return None if name.lower() in ("none", "null") else instantiate(_class(name), {})
        case ast.Call(ast.Name(name), arguments, keywords):
            cls = _class(name)
            given = inspect.signature(cls).bind_partial(*map(ast.literal_eval, arguments)).arguments
            return instantiate(cls, given | {str(each.arg): ast.literal_eval(each.value) for each in keywords})
    return ast.literal_eval(node)


def _class(name: str) -> type:
    """In any case, since reports write CVaR."""
    return lookup("measures", name if name in available("measures") else name.lower())
