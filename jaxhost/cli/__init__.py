"""The `jaxhost` command. Each subcommand imports what it needs, so `--help` never loads JAX."""

import io
import os
import sys
from contextlib import suppress
from typing import NoReturn, TextIO

from jaxhost.errors import InputError, RunError, is_refusal, printable

_FAILED, _BAD_INPUT = 1, 2


def main() -> None:
    from jaxhost.cli.commands import app

    _choose_encodings()
    try:
        try:
            app(prog_name="jaxhost")
        finally:
            if sys.stdout:
                sys.stdout.flush()  # here a full disk can still be reported
    except (InputError, RunError) as error:
        _fail(str(error), _BAD_INPUT if isinstance(error, InputError) else _FAILED)
    except MemoryError:
        _fail("Out of memory. Raise the limit, or take a part with --at or --variable.", _FAILED)
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        sys.exit(_FAILED)
    except OSError as error:
        where = f" ({os.fsdecode(error.filename)})" if error.filename else ""
        if error.errno is None and "read data" in str(error):  # HDF5 has met a damaged chunk
            _fail(f"{error}. The file is damaged: run its scan again.", _BAD_INPUT)
        if error.errno is None:  # a library did not load, say, and has its own advice
            _fail(str(error), _FAILED)
        if is_refusal(error):
            _fail(f"{error.strerror}{where}. Check the path, and who has it open.", _BAD_INPUT)
        _fail(f"{error.strerror}{where}. Check the disk, and run the command again.", _FAILED)
    finally:
        for stream in (sys.stdout, sys.stderr):
            try:
                stream.flush()
            except (OSError, AttributeError):  # at exit Python would try again, and return 120
                _drop(stream)


def _choose_encodings() -> None:
    """Output into a file or a pipe is UTF-8 everywhere. A narrow terminal gets escapes."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            is_data = stream is sys.stdout and not stream.isatty()
            stream.reconfigure(encoding="utf-8" if is_data else None, errors="backslashreplace")


def _drop(stream: TextIO | None) -> None:
    if stream:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def _fail(message: str, status: int) -> NoReturn:
    with suppress(OSError):
        print(f"Error: {printable(message)}", file=sys.stderr)
    sys.exit(status)
