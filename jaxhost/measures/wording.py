"""Names and numbers as `info` prints them."""

from collections.abc import Mapping
from typing import Any


def words(name: str) -> str:
    return (
        str(name)
        .replace("_", " ")
        .replace("neimark sacker", "Neimark-Sacker")
        .replace("1 ", "1:")
        .replace("non ", "non-")
    )


def number(value: Any, digits: int = 7) -> str:
    if isinstance(value, list | tuple):
        return "[" + ", ".join(number(item, digits) for item in value) + "]"
    return (
        words(value) if isinstance(value, str) else f"{value + 0:.{digits}g}".replace("nan", "none")
    )


def pairs(values: Mapping[str, Any], digits: int = 7) -> str:
    return ", ".join(
        f"{name}{' ' if isinstance(value, str) else ' = '}{number(value, digits)}"
        for name, value in values.items()
    )
