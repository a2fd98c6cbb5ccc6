"""The ``dpdist`` command, as a function that a program can call.

:doc:`/reference/commands` describes the commands and their flags.
"""

import argparse
import atexit
import gc
import importlib
import importlib.metadata
import io
import os
import sys
import textwrap
from collections.abc import Sequence

from dpdist.errors import PAID_NOTE, BudgetError, DPDistError

__all__ = ["main"]

#: Each is a module of this package with ``add_arguments(parser)`` and ``run(args) -> int``. The
#: module's docstring is the command's help.
COMMANDS = (
    "demo",
    "schedule",
    "learn",
    "signal",
    "respond",
    "backtest",
    "inspect",
    "plugins",
    "new-plugin",
)

BAD_INPUT = 2
INTERRUPTED = 130  # a shell reports death by a signal as 128 plus its number
PIPE_CLOSED = 141
#: Imports create many long-lived objects. With Python's default threshold, the garbage collector
#: would scan them again and again.
_OBJECTS_BETWEEN_COLLECTIONS = 50_000


def main(argv: Sequence[str] | None = None) -> int:
    """Run a ``dpdist`` command line and return its exit status.

    Bad input raises no exception. The error is printed to standard error, and the status is 2.

    Parameters
    ----------
    argv
        The arguments, without the program's name. By default they are ``sys.argv[1:]``.

    Returns
    -------
    int
        0 on success. :doc:`/reference/commands` lists the other statuses.

    Examples
    --------
    >>> from dpdist.cli import main
    >>> main(["--version"])  # doctest: +ELLIPSIS
    dpdist ...
    0
    """
    if argv is None:  # run as a program, so the garbage collector is ours to tune
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        atexit.register(gc.freeze)  # skips the last collection, at exit
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # ε and ids must print on ASCII too
    try:
        status = _dispatch(list(sys.argv[1:] if argv is None else argv))
        if sys.stdout is not None:
            sys.stdout.flush()  # so that a closed pipe shows here, and not at exit
    except KeyboardInterrupt as stop:
        return _fail("interrupted.", stop, INTERRUPTED)
    except BrokenPipeError:
        # Python flushes once more at exit, and would complain again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return PIPE_CLOSED
    except BudgetError as error:
        error.add_note(
            "`dpdist signal` and `dpdist respond` spend no budget, so they still work with a "
            "population that you have already learned."
        )
        return _fail(f"error: {error}", error)
    except DPDistError as error:
        return _fail(f"error: {error}", error)
    except OSError as error:
        named = error.filename is not None and error.strerror
        cause = f"{error.filename}: {error.strerror}" if named else error
        return _fail(f"error: {cause}", error)
    except MemoryError as error:
        return _fail("error: out of memory. Use a smaller input, or fewer slots.", error)
    return status


def _dispatch(argv: list[str]) -> int:
    # Import only the chosen command, so that it does not need the others' dependencies.
    chosen = argv[:1] if argv and argv[0] in COMMANDS else COMMANDS
    parser = _parser(chosen)
    try:
        args = parser.parse_args(argv)
    except SystemExit as stop:  # --help, --version or a usage error, already printed
        return int(stop.code or 0)
    if args.command is None:
        parser.print_help(sys.stderr)
        return BAD_INPUT
    return int(args.run(args))


class _HelpFormatter(argparse.RawDescriptionHelpFormatter):
    """Never breaks a line at the hyphen in a flag's name."""

    def _split_lines(self, text: str, width: int) -> list[str]:
        return textwrap.wrap(text, width, break_on_hyphens=False)


def _parser(commands: Sequence[str]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="dpdist",
        description="Differentially private distributed constrained optimization.",
        epilog="Run `dpdist COMMAND --help` to see a command's flags.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"dpdist {_version()}")
    subparsers = parser.add_subparsers(dest="command", metavar="COMMAND")
    for name in commands:
        try:
            module = importlib.import_module(f"{__name__}.{name.replace('-', '_')}")
        except ImportError as error:
            if len(commands) == 1:
                raise DPDistError(f"dpdist {name} is unavailable: {error}") from error
            subparsers.add_parser(name, help="This command is unavailable. Run it to see why.")
            continue
        text = (module.__doc__ or "").strip()
        subparser = subparsers.add_parser(
            name,
            help=text.partition("\n")[0],
            description=text,
            formatter_class=_HelpFormatter,
            allow_abbrev=False,
        )
        module.add_arguments(subparser)
        subparser.set_defaults(run=module.run)
    return parser


def _version() -> str:
    try:
        return importlib.metadata.version("dpdist")
    except importlib.metadata.PackageNotFoundError:
        return "(not installed)"


def _fail(message: str, error: BaseException, status: int = BAD_INPUT) -> int:
    # An interrupt can replace the error whose note says what was saved, so look there too.
    notes = getattr(error, "__notes__", None) or getattr(error.__context__, "__notes__", [])
    notes = [note for note in notes if note != PAID_NOTE]  # that note is about the Python API
    print(f"dpdist: {message}", *notes, sep="\n", file=sys.stderr)
    return status
