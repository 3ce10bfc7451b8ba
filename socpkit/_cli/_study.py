"""Measure errors and orders over several step counts."""

from argparse import ArgumentParser, Namespace

from socpkit._analysis.study import study
from socpkit._cli import _files, _request
from socpkit._cli._output import Exit, Output
from socpkit._cli._values import counts


def add_arguments(parser: ArgumentParser) -> None:
    _request.add_problem(parser)
    _request.add_method(parser)
    parser.add_argument(
        "--steps", type=counts, nargs="+", action="extend", metavar="N", help="step counts (default: 10 20 40)"
    )
    _request.add_sampling(parser, steps=False)
    _files.add_plot(parser)


def run(arguments: Namespace, output: Output) -> Exit:
    problem = _request.read_problem(arguments)
    options = _request.read_sampling(arguments)
    if arguments.steps:
        options["steps"] = [count for group in arguments.steps for count in group]
    _files.check_plot(arguments.plot)
    result = study(problem, *_request.read_method(arguments, problem), n_jobs=arguments.jobs, **options)
    output.show(result)
    _files.write_plot(result, arguments.plot)
    return Exit.DONE if result.converged else Exit.UNSOLVED
