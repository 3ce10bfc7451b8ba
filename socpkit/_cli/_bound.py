"""The command `socpkit bound`, which passes a saved solution to `lower_bound`."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from socpkit._analysis.bound.lower_bound import lower_bound
from socpkit._cli import _arguments, _files
from socpkit._cli._output import ExitStatus, Output
from socpkit._cli._values import parse_count

SUMMARY = "Show how far a saved solution can be from the best policy."


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the arguments of this command."""
    _arguments.add_problem(parser)
    parser.add_argument("file", type=Path, metavar="FILE", help="an .npz file from `socpkit solve --out`")
    parser.add_argument("--policy", type=Path, metavar="FILE", help="rate this saved solution instead")
    parser.add_argument("--foresight", action="store_true", help="give the value of perfect foresight")
    parser.add_argument("--paths", type=parse_count, metavar="N", help="simulated paths (default: enough)")
    _arguments.add_seed_and_jobs(parser)
    _files.add_allow_pickle(parser)


def run(arguments: Namespace, output: Output) -> ExitStatus:
    """Print the bound, the policy's cost and their gap, with their standard errors."""
    problem = _arguments.read_problem(arguments)
    solution = _files.read_solution(arguments.file, arguments.allow_pickle)
    policy = arguments.policy and _files.read_solution(arguments.policy, arguments.allow_pickle)
    result = lower_bound(
        problem,
        solution,
        policy=policy,
        paths=arguments.paths,
        seed=arguments.seed,
        penalty=not arguments.foresight,
        n_jobs=arguments.jobs,
    )
    output.show(result)
    return ExitStatus.DONE
