"""Run a saved solution on fresh paths."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from socpkit._cli import _files, _request
from socpkit._cli._output import Exit, Output
from socpkit._results.simulation import evaluate


def add_arguments(parser: ArgumentParser) -> None:
    _request.add_problem(parser)
    parser.add_argument("file", type=Path, metavar="FILE", help="an .npz file from `socpkit solve --out`")
    _request.add_sampling(parser)
    _files.add_allow_pickle(parser)


def run(arguments: Namespace, output: Output) -> Exit:
    problem = _request.read_problem(arguments)
    solution = _files.read_solution(arguments.file, arguments.allow_pickle)
    output.show(evaluate(problem, solution, n_jobs=arguments.jobs, **_request.read_sampling(arguments)))
    return Exit.DONE
