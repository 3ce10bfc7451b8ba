"""The command `socpkit study`.

It passes its arguments to `study`. The step counts may be apart or joined by commas, and `--steps` may be repeated.
"""

from argparse import ArgumentParser, Namespace

from socpkit._analysis.study import study
from socpkit._cli import _arguments, _files
from socpkit._cli._output import ExitStatus, Output
from socpkit._cli._values import parse_counts

SUMMARY = "Measure errors and orders over several step counts."


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the arguments of this command."""
    _arguments.add_problem(parser)
    _arguments.add_method(parser)
    parser.add_argument(
        "--steps", type=parse_counts, nargs="+", action="extend", metavar="N", help="step counts (default: 10 20 40)"
    )
    _arguments.add_sampling(parser, steps=False)
    _files.add_plot(parser)


def run(arguments: Namespace, output: Output) -> ExitStatus:
    """Print the errors and the orders, and draw them if that was asked for."""
    problem = _arguments.read_problem(arguments)
    options = _arguments.read_sampling(arguments)
    if arguments.steps:
        options["steps"] = [count for group in arguments.steps for count in group]
    _files.check_plot(arguments.plot)
    solver, regressor = _arguments.read_method(arguments, problem)
    result = study(problem, solver, regressor, n_jobs=arguments.jobs, **options)
    output.show(result)
    _files.write_plot(result, arguments.plot)
    return ExitStatus.DONE if result.converged else ExitStatus.UNSOLVED
