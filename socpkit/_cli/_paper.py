"""Recompute the tables of Wang and Liu's paper, beside the published figures."""

from argparse import ArgumentParser, Namespace

from socpkit._analysis.paper import RecomputedTable, recompute
from socpkit._analysis.published import CREDIT, TABLES
from socpkit._cli import _request
from socpkit._cli._output import Exit, Output
from socpkit._cli._values import count
from socpkit._core.arguments import choice, whole_number
from socpkit._core.workers import check_jobs
from socpkit._engines.sampled.discretisation import ENGINES


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"any of {', '.join(TABLES)} (default: all)")
    parser.add_argument("--paths", type=count, metavar="N", help="simulated paths (default: the paper's)")
    parser.add_argument("--rows", type=count, metavar="N", help="only the first N step counts of each estimator")
    _request.add_seed_and_jobs(parser)


def run(arguments: Namespace, output: Output) -> Exit:
    names = [choice("table", name, TABLES) for name in dict.fromkeys(arguments.tables or TABLES)]
    rows = None if arguments.rows is None else whole_number("--rows", arguments.rows, least=2)
    paths = None if arguments.paths is None else whole_number("--paths", arguments.paths)
    seed, jobs = whole_number("--seed", arguments.seed, least=0), check_jobs(arguments.jobs)
    engine = choice("--engine", arguments.engine, ENGINES)
    tables: list[RecomputedTable] = []
    document = {"source": CREDIT, "seed": seed, "tables": tables}
    output.show(f"Our errors and integrals, each followed by the figure published in\n{CREDIT}.", document)
    for name in names:
        tables.append(recompute(name, rows, paths, seed=seed, n_jobs=jobs, engine=engine))
        output.show(tables[-1], document)
    return Exit.DONE if all(table.converged for table in tables) else Exit.UNSOLVED
