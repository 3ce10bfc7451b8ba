"""The `socpkit` command."""

import argparse
import re
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from socpkit._cli import _evaluate, _list, _paper, _solve, _study, _sweep
from socpkit._cli._output import Exit, Output, tell
from socpkit._cli._signals import exit_status, interrupting
from socpkit._core.errors import ConvergenceWarning, OptionError, SocpError, SolveError
from socpkit._core.version import __version__

_COMMANDS = {"list": _list, "solve": _solve, "evaluate": _evaluate, "study": _study, "sweep": _sweep, "paper": _paper}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf)")  # argparse takes -1e-3 for an option

    def error(self, message: str) -> NoReturn:
        raise OptionError(f"{message.rstrip('.')}. See `{self.prog} --help`.")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="socpkit", description="Stochastic optimal control with constraints on expectations.")
    parser.add_argument("--version", action="version", version=f"socpkit {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, module in _COMMANDS.items():
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        module.add_arguments(command)
        command.add_argument("--json", action="store_true", help="print JSON, and nothing else, on standard output")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and give its exit status. An exception in the user's own code passes through."""
    try:
        arguments = _parser().parse_args(argv)
        with Output(arguments.json) as output, interrupting(), warnings.catch_warnings():
            warnings.simplefilter("always", ConvergenceWarning)
            _shorten_warnings()
            return int(_COMMANDS[arguments.command].run(arguments, output))
    except SocpError as error:
        tell(f"error: {error}")
        return int(Exit.UNSOLVED if isinstance(error, SolveError) else Exit.MISTAKE)
    except KeyboardInterrupt as interrupt:
        tell("interrupted.")
        return exit_status(interrupt)


def _shorten_warnings() -> None:
    usual = warnings.showwarning

    def show(message: Any, category: type[Warning], *place: Any, **more: Any) -> None:
        if issubclass(category, ConvergenceWarning):
            tell(f"warning: {message}")
        else:
            usual(message, category, *place, **more)

    warnings.showwarning = show
