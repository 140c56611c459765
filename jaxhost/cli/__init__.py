"""The `jaxhost` command. Each subcommand imports what it needs, so `--help` never loads JAX."""

import os
import sys

from jaxhost.errors import InputError, RunError, printable


def main() -> None:
    from jaxhost.cli.commands import app

    for stream in (
        sys.stdout,
        sys.stderr,
    ):  # a narrow code page must not turn a Greek name into a crash
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    try:
        app(prog_name="jaxhost")
    except (InputError, RunError) as error:
        print(f"Error: {printable(str(error))}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except OSError as error:
        where = f" ({os.fsdecode(error.filename)})" if error.filename else ""
        print(
            printable(f"Error: {error.strerror or error}{where}. Check the path and the disk."),
            file=sys.stderr,
        )
        sys.exit(2)
