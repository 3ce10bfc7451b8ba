"""The `socpkit` command.

Each subcommand is a module with a `SUMMARY` for the help, `add_arguments(parser)`, and `run(arguments, output)`, which
returns the exit status. The other modules are shared: `_arguments` and `_values` read what was typed, `_components`
finds classes by name or in files, `_files` and `_output` write the results, and `_signals` lets a solve save its work.

`main` turns each of socpkit's own errors into one line and an exit status. Any other exception keeps its traceback,
since it most likely comes from the user's model.
"""

import argparse
import re
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from socpkit._cli import _bound, _evaluate, _list, _paper, _solve, _study, _sweep
from socpkit._cli._output import ExitStatus, Output, print_notice
from socpkit._cli._signals import exit_status, signals_as_interrupts
from socpkit._core.errors import ConvergenceWarning, OptionError, SocpError, SolveError
from socpkit._core.version import __version__

_COMMANDS = {
    "list": _list,
    "solve": _solve,
    "evaluate": _evaluate,
    "bound": _bound,
    "study": _study,
    "sweep": _sweep,
    "paper": _paper,
}


class _RaisingParser(argparse.ArgumentParser):
    """A parser that raises an `OptionError` where argparse would print its usage and exit."""

    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf)")  # or argparse would take -1e-3 for an option

    def error(self, message: str) -> NoReturn:
        raise OptionError(f"{message.rstrip('.')}. See `{self.prog} --help`.")


def _build_parser() -> argparse.ArgumentParser:
    """Return the parser of the whole command line, with one subparser for each command."""
    parser = _RaisingParser(prog="socpkit", description="Stochastic optimal control with constraints on expectations.")
    parser.add_argument("--version", action="version", version=f"socpkit {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, module in _COMMANDS.items():
        command = commands.add_parser(name, help=module.SUMMARY, description=module.SUMMARY)
        module.add_arguments(command)
        command.add_argument("--json", action="store_true", help="print JSON, and nothing else, on standard output")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status. An exception in the user's own code passes through."""
    try:
        arguments = _build_parser().parse_args(argv)
        with Output(arguments.json) as output, signals_as_interrupts(), warnings.catch_warnings():
            warnings.simplefilter("always", ConvergenceWarning)
            _shorten_warnings()
            return int(_COMMANDS[arguments.command].run(arguments, output))
    except SocpError as error:
        print_notice(f"error: {error}")
        return int(ExitStatus.UNSOLVED if isinstance(error, SolveError) else ExitStatus.MISTAKE)
    except KeyboardInterrupt as interrupt:
        print_notice("interrupted.")
        return exit_status(interrupt)


def _shorten_warnings() -> None:
    """Show each `ConvergenceWarning` as one line, with no file or line number. `catch_warnings` undoes this."""
    show_as_usual = warnings.showwarning

    def show(message: Any, category: type[Warning], *location: Any, **options: Any) -> None:
        if issubclass(category, ConvergenceWarning):
            print_notice(f"warning: {message}")
        else:
            show_as_usual(message, category, *location, **options)

    warnings.showwarning = show
