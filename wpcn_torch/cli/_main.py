"""The entry point: bad input ends in one line and a non-zero exit."""

import importlib
import io
import os
import sys
import warnings

from ._parser import parse


def _one_line(message: Warning | str, *_: object, **__: object) -> None:
    print("wpcn: warning:", message, file=sys.stderr)


def main(words: list[str] | None = None) -> int:
    """Run `wpcn` with these arguments, or with those of the process. Returns the exit code."""
    arguments = parse(sys.argv[1:] if words is None else words)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a path may not fit its encoding
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _one_line
            importlib.import_module(f"._{arguments.command}", __package__).run(arguments)
    except BrokenPipeError:
        # The reader has left, as `head` does. Python would complain again on its way out.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, OSError, MemoryError) as error:
        print("wpcn: error:", *(str(error).split() or [type(error).__name__]), file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("wpcn: interrupted", file=sys.stderr)
        return 130
    return 0
