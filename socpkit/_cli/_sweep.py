"""The command `socpkit sweep`.

It reads each value as `--set` would, and passes them to `sweep`. To find some values infeasible is an answer, so the
command succeeds if all the others converged, and there is at least one of those.
"""

import ast
from argparse import ArgumentParser, Namespace

from socpkit._analysis.sweep import sweep
from socpkit._cli import _arguments, _files
from socpkit._cli._output import ExitStatus, Output, print_notice
from socpkit._cli._values import FieldText
from socpkit._core.errors import OptionError
from socpkit._results.solution import Status
from socpkit.problems._fields import stored_argument

SUMMARY = "Trace the cost and the multipliers along one field or bound."


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the arguments of this command."""
    _arguments.add_problem(parser)
    parser.add_argument("field", metavar="FIELD", help="the field or bound to vary")
    parser.add_argument("values", nargs="+", metavar="VALUE", help="its values, apart or as 1,2,3")
    _arguments.add_method(parser)
    _arguments.add_sampling(parser)
    _files.add_plot(parser)


def run(arguments: Namespace, output: Output) -> ExitStatus:
    """Print the cost and the multipliers at each value, and draw them if that was asked for."""
    field = arguments.field
    texts = _split_values(arguments.values)
    if field in dict(arguments.set):
        raise OptionError(f"{field} is both swept and given to --set. Leave it out of --set.")
    problem = _arguments.read_problem(arguments, {field: FieldText(texts[0])})  # the class may have no default for it
    values = [FieldText(text).like(field, stored_argument(problem, field)) for text in texts]
    _files.check_plot(arguments.plot)

    solver, regressor = _arguments.read_method(arguments, problem)
    options = _arguments.read_sampling(arguments)
    result = sweep(problem, field, values, solver, regressor, n_jobs=arguments.jobs, **options)
    output.show(result)
    _files.write_plot(result, arguments.plot)
    if set(result.statuses) == {Status.INFEASIBLE}:
        print_notice(f"error: no value of {field} is feasible. Try others, or loosen the bounds.")
    answered = set(result.statuses) <= {Status.CONVERGED, Status.INFEASIBLE}
    return ExitStatus.DONE if answered and result.converged.any() else ExitStatus.UNSOLVED


def _split_values(texts: list[str]) -> list[str]:
    """Return the text of each value. A lone argument may join them by commas, outside any brackets."""
    if len(texts) > 1:
        return texts
    joined = texts[0].strip()
    try:
        tree = ast.parse(joined, mode="eval").body
    except (SyntaxError, ValueError):
        return joined.split(",")
    if not isinstance(tree, ast.Tuple) or not tree.elts:
        return texts
    return [str(ast.get_source_segment(joined, element)) for element in tree.elts]
