"""Trace the cost and the multipliers along one field or bound."""

import ast
from argparse import ArgumentParser, Namespace

from socpkit._analysis.sweep import sweep
from socpkit._cli import _files, _request
from socpkit._cli._output import Exit, Output, tell
from socpkit._cli._values import Typed
from socpkit._core.errors import OptionError
from socpkit._results.solution import Status
from socpkit.problems._fields import stored


def add_arguments(parser: ArgumentParser) -> None:
    _request.add_problem(parser)
    parser.add_argument("field", metavar="FIELD", help="the field or bound to vary")
    parser.add_argument("values", nargs="+", metavar="VALUE", help="its values, apart or as 1,2,3")
    _request.add_method(parser)
    _request.add_sampling(parser)
    _files.add_plot(parser)


def run(arguments: Namespace, output: Output) -> Exit:
    field, texts = arguments.field, _split(arguments.values)
    if field in dict(arguments.set):
        raise OptionError(f"{field} is both swept and given to --set. Leave it out of --set.")
    problem = _request.read_problem(arguments, {field: Typed(texts[0])})  # the class may have no default for it
    values = [Typed(text).like(field, stored(problem, field)) for text in texts]
    _files.check_plot(arguments.plot)
    method, options = _request.read_method(arguments, problem), _request.read_sampling(arguments)
    result = sweep(problem, field, values, *method, n_jobs=arguments.jobs, **options)
    output.show(result)
    _files.write_plot(result, arguments.plot)
    if set(result.statuses) == {Status.INFEASIBLE}:
        tell(f"error: no value of {field} is feasible. Try others, or loosen the bounds.")
    answered = set(result.statuses) <= {Status.CONVERGED, Status.INFEASIBLE}
    return Exit.DONE if answered and result.converged.any() else Exit.UNSOLVED


def _split(texts: list[str]) -> list[str]:
    """A lone argument may join the values by commas, outside any brackets."""
    if len(texts) > 1:
        return texts
    joined = texts[0].strip()
    try:
        tree = ast.parse(joined, mode="eval").body
    except (SyntaxError, ValueError):
        return joined.split(",")
    parts = tree.elts if isinstance(tree, ast.Tuple) else []
    return [ast.get_source_segment(joined, part) or "" for part in parts] or texts
