"""The `fishermarket` command.

A subcommand is a module of this package with ``register(subparsers)``, which adds a parser
and sets ``run(args) -> int`` as its default.
"""

import argparse
import importlib
import io
import os
import sys
import warnings
from collections.abc import Sequence

import fishermarket
from fishermarket._io.views import printable
from fishermarket._status import BackendUnavailableError

_SUBCOMMANDS: tuple[str, ...] = (
    # The modules' names, in the order in which --help lists them.
    "solve",
    "simulate",
    "backends",
    "paper",
)

_BAD_INPUT = 2
# As a shell reports a process that SIGINT or SIGPIPE ended.
_INTERRUPTED = 130
_PIPE_CLOSED = 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit code."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        args = _parser().parse_args(argv)
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *_, **__: _tell("warning", message)
            code: int = args.run(args)
        sys.stdout.flush()
    except BrokenPipeError:
        # Python flushes once more as it exits, and would complain of the same pipe.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _PIPE_CLOSED
    except KeyboardInterrupt:
        print("fishermarket: interrupted", file=sys.stderr)
        return _INTERRUPTED
    except (ValueError, OSError, ImportError, MemoryError, BackendUnavailableError) as error:
        _tell("error", _explain(error))
        return _BAD_INPUT
    return code


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="fishermarket",
        description="Fast, verified Fisher market equilibria.",
        allow_abbrev=False,
    )
    parser.add_argument(
        "--version", action="version", version=f"fishermarket {fishermarket.__version__}"
    )
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in _SUBCOMMANDS:
        importlib.import_module(f"{__name__}.{name}").register(subparsers)
    return parser


def _explain(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, MemoryError):
        return f"out of memory. {error}".strip()
    return str(error)


def _tell(kind: str, message: object) -> None:
    lines = "\n".join(map(printable, str(message).split("\n")))
    print(f"fishermarket: {kind}: {lines}", file=sys.stderr)
