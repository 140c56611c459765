"""The two errors that jaxhost raises on purpose, and help with wording them."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """The request cannot be carried out as given. The message names the cause and the remedy."""


class RunError(RuntimeError):
    """A valid scan stopped part way. Finished work is kept, and the same call continues it."""


def quoted(value: object, limit: int = 60) -> str:
    """Show a user's value briefly, with control characters escaped."""
    try:
        text = repr(value)
    except ValueError:  # an integer with thousands of digits
        text = "a huge number"
    return text if len(text) <= limit else text[: limit - 3] + "..."


def suggest(name: object, valid: Iterable[str]) -> str:
    """Name the nearest valid choice, then all of them."""
    choices = list(valid)
    if not choices:
        return "None is accepted here."
    folded = {choice.casefold(): choice for choice in choices}
    nearest = get_close_matches(str(name)[:100].casefold(), folded, n=1, cutoff=0.5)
    guess = f"Did you mean {folded[nearest[0]]!r}? " if nearest else ""
    return f"{guess}Choose from: {', '.join(choices)}."


def printable(text: str) -> str:
    """Text that cannot steer a terminal: control characters other than newline are escaped."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)
