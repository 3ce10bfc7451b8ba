"""List the problems, estimators, solvers and measures."""

from argparse import ArgumentParser, Namespace

from socpkit._cli._output import Exit, Output
from socpkit._core.arguments import choice
from socpkit._core.registry import KINDS, available, describe


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("kind", nargs="?", metavar="KIND", help=f"only one of {', '.join(KINDS)}")


def run(arguments: Namespace, output: Output) -> Exit:
    kinds = [choice("kind", arguments.kind, KINDS)] if arguments.kind else KINDS
    listing = {kind: {name: describe(kind, name) for name in available(kind)} for kind in kinds}
    width = max(len(name) for names in listing.values() for name in names)
    for kind, names in listing.items():
        lines = (f"  {name:{width}}  {summary}".rstrip() for name, summary in names.items())
        output.show("\n".join([kind, *lines]), listing)
    return Exit.DONE
