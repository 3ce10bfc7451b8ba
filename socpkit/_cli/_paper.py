"""The command `socpkit paper`.

A table can take minutes. So all the arguments are checked first, and each table is printed as soon as it is ready.
"""

from argparse import ArgumentParser, Namespace

from socpkit._analysis.paper import RecomputedTable, recompute
from socpkit._analysis.published import CREDIT, TABLES
from socpkit._cli import _arguments
from socpkit._cli._output import ExitStatus, Output
from socpkit._cli._values import parse_count
from socpkit._core.arguments import choice, whole_number
from socpkit._core.workers import check_jobs
from socpkit._engines.sampled.discretisation import ENGINES

SUMMARY = "Recompute the tables of Wang and Liu's paper, beside the published figures."


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the arguments of this command."""
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"any of {', '.join(TABLES)} (default: all)")
    parser.add_argument("--paths", type=parse_count, metavar="N", help="simulated paths (default: the paper's)")
    parser.add_argument("--rows", type=parse_count, metavar="N", help="only the first N step counts of each estimator")
    _arguments.add_engine_seed_and_jobs(parser)


def run(arguments: Namespace, output: Output) -> ExitStatus:
    """Recompute and print each of the tables that were asked for, once."""
    requested = arguments.tables if arguments.tables else TABLES
    names = [choice("table", name, TABLES) for name in dict.fromkeys(requested)]
    rows = None if arguments.rows is None else whole_number("--rows", arguments.rows, least=2)
    paths = None if arguments.paths is None else whole_number("--paths", arguments.paths)
    seed = whole_number("--seed", arguments.seed, least=0)
    jobs = check_jobs(arguments.jobs)
    engine = choice("--engine", arguments.engine, ENGINES)

    tables: list[RecomputedTable] = []
    document = {"source": CREDIT, "seed": seed, "tables": tables}
    output.show(f"Our errors and integrals, each followed by the figure published in\n{CREDIT}.", document)
    for name in names:
        tables.append(recompute(name, rows, paths, seed=seed, n_jobs=jobs, engine=engine))
        output.show(tables[-1], document)
    return ExitStatus.DONE if all(table.converged for table in tables) else ExitStatus.UNSOLVED
