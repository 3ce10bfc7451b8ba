"""Trace the cost and the multipliers along one field or bound."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from typing import Any

from socpkit._cli import _files, _request
from socpkit._cli._output import Exit, Output, tell
from socpkit._cli._values import single_value, value
from socpkit._errors import OptionError
from socpkit._solution import Status
from socpkit._sweep import sweep


def add_arguments(parser: ArgumentParser) -> None:
    _request.add_problem(parser)
    parser.add_argument("field", metavar="FIELD", help="the field or bound to vary")
    parser.add_argument("values", nargs="+", metavar="VALUE", help="its values, apart or as 1,2,3")
    _request.add_method(parser)
    _request.add_sampling(parser)
    _files.add_plot(parser)


def run(arguments: Namespace, output: Output) -> Exit:
    field, values = arguments.field, _read_values(arguments.values)
    if field in dict(arguments.set):
        raise OptionError(f"{field} is both swept and given to --set. Leave it out of --set.")
    problem = _request.read_problem(arguments, {field: values[0]})  # the class may have no default for it
    _files.check_plot(arguments.plot)
    method, options = _request.read_method(arguments, problem), _request.read_sampling(arguments)
    result = sweep(problem, field, values, *method, n_jobs=arguments.jobs, **options)
    output.show(result)
    _files.write_plot(result, arguments.plot)
    if set(result.statuses) == {Status.INFEASIBLE}:
        tell(f"error: no value of {field} is feasible. Try others, or loosen the bounds.")
    answered = set(result.statuses) <= {Status.CONVERGED, Status.INFEASIBLE}
    return Exit.DONE if answered and result.converged.any() else Exit.UNSOLVED


def _read_values(texts: list[str]) -> list[Any]:
    try:
        if len(texts) == 1 and isinstance(listed := value(texts[0]), tuple) and listed:
            return list(listed)
        return [single_value(text) for text in texts]
    except ArgumentTypeError as error:
        raise OptionError(f"argument VALUE: {error}.") from None
