"""The command `socpkit list`.

It prints each name in the registry, those of plug-ins too, with a line that describes it.
"""

from argparse import ArgumentParser, Namespace

from socpkit._cli._output import ExitStatus, Output
from socpkit._core.arguments import choice
from socpkit._core.registry import KINDS, available, describe

SUMMARY = "List the problems, estimators, solvers and measures."


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the arguments of this command."""
    parser.add_argument("kind", nargs="?", metavar="KIND", help=f"only one of {', '.join(KINDS)}")


def run(arguments: Namespace, output: Output) -> ExitStatus:
    """Print the names of one kind of component, or of all kinds."""
    kinds = [choice("kind", arguments.kind, KINDS)] if arguments.kind else KINDS
    listing = {}
    for kind in kinds:
        listing[kind] = {name: describe(kind, name) for name in available(kind)}
    width = max(len(name) for summaries in listing.values() for name in summaries)
    for kind, summaries in listing.items():
        lines = [f"  {name:{width}}  {summary}".rstrip() for name, summary in summaries.items()]
        output.show("\n".join([kind, *lines]), document=listing)
    return ExitStatus.DONE
