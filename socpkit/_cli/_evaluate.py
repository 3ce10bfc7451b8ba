"""The command `socpkit evaluate`.

It loads a solution that `socpkit solve --out` saved, and passes it to `evaluate`. A file does not hold its problem, so
that is named again. It may be changed with `--set`, to see how the control fares under another model.
"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from socpkit._cli import _arguments, _files
from socpkit._cli._output import ExitStatus, Output
from socpkit._cli._values import parse_value
from socpkit._results.simulation import evaluate

SUMMARY = "Run a saved solution on fresh paths."


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the arguments of this command."""
    _arguments.add_problem(parser)
    parser.add_argument("file", type=Path, metavar="FILE", help="an .npz file from `socpkit solve --out`")
    _arguments.add_sampling(parser)
    parser.add_argument("--horizon", type=parse_value, metavar="T", help="how long to run a problem with no end")
    _files.add_allow_pickle(parser)


def run(arguments: Namespace, output: Output) -> ExitStatus:
    """Print the saved solution's cost and constraints, with their standard errors."""
    problem = _arguments.read_problem(arguments)
    solution = _files.read_solution(arguments.file, arguments.allow_pickle)
    options = _arguments.read_sampling(arguments)
    output.show(evaluate(problem, solution, n_jobs=arguments.jobs, horizon=arguments.horizon, **options))
    return ExitStatus.DONE
