"""From text as it is pasted, with raised letters, subscripts and fractions, to plain text.

Unicode normalisation would flatten e⁻ˣ to e−x and x^½ to x^1/2. So it is applied only to
characters that are another face of the same one; the others are read for what they mean, or
refused.
"""

import re
import unicodedata
from collections.abc import Container
from enum import Enum, auto
from itertools import groupby

from jaxhost.errors import InputError, quoted

NAME = r"[^\W\d][\w\u0300-\u036f]*"  # with accents that have no composed form, as in x̄
NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:(?:[eE]|\*\^)[-+]?[0-9]+)?"  # 1*^-3 is Mathematica's
BRACKETS = {"(": ")", "[": "]", "{": "}"}
PRIMES = "'′’"
PASTED_SIGNS = str.maketrans(
    {
        **dict.fromkeys("−–—‐‑‒", "-"),
        **dict.fromkeys("×·⋅∗∙•✕", "*"),
        **dict.fromkeys("÷∕⁄", "/"),
        **dict.fromkeys("\u200b\u2061\ufeff", ""),
        **{"≤": "<=", "≥": ">=", "≠": "!=", "\u2062": "*"},
    }
)
_OTHER_FACES = {"<font>", "<wide>", "<narrow>", "<small>", "<noBreak>"}
_LONGEST_NAME = 60


class _Kind(Enum):
    PLAIN = auto()  # itself, or another face of a plain character
    RAISED = auto()
    LOWERED = auto()
    FRACTION = auto()
    OTHER = auto()  # such as ① or ㎡


def _flat(text: str) -> str:
    return unicodedata.normalize("NFKC", text)


def _kind(character: str) -> _Kind:
    flat = _flat(character)
    tag = unicodedata.decomposition(character).partition(" ")[0]
    if flat == unicodedata.normalize("NFC", character) or tag in _OTHER_FACES or flat.isspace():
        return _Kind.PLAIN
    if tag == "<super>" and len(flat) == 1:
        return _Kind.RAISED
    if tag == "<sub>":
        return _Kind.LOWERED
    if tag == "<fraction>" and flat[-1].isdigit():
        return _Kind.FRACTION
    is_letter = character.isalpha() and flat.isidentifier()  # µ, ϕ, or the ligature in ﬂoor
    return _Kind.PLAIN if is_letter else _Kind.OTHER


def normal_name(name: str) -> str:
    """One spelling for look-alikes, such as the micro sign and mu, or x₁ and x1.

    What no equation could refer to, such as x² or ½, is left alone, and so is no valid name.
    """
    if all(one.isalpha() or _kind(one) in (_Kind.PLAIN, _Kind.LOWERED) for one in name):
        return _flat(name).strip()
    return name.strip()


def plain_text(text: str, names: Container[str]) -> str:
    """`names` are the symbols and constants, which tell eᵃʸ = e^(a*y) from a name like Kᵐ."""
    runs = [(kind, "".join(run)) for kind, run in groupby(text, _kind)]
    done = ""
    for index, (kind, run) in enumerate(runs):
        if kind is _Kind.PLAIN:
            done += _flat(run)
        elif kind is _Kind.RAISED:
            following = "".join(later for _, later in runs[index + 1 : index + 3])
            done += _raised(run, _last_name(done), following, names)
        elif kind is _Kind.LOWERED:
            done += _lowered(run, _last_name(done))
        elif kind is _Kind.FRACTION:
            done = _with_fractions(done, run)
        else:
            raise InputError(
                f"{quoted(run[0])} ({unicodedata.name(run[0]).lower()}) has no meaning in an "
                "equation. Write plain letters, digits and signs."
            )
    if decimal := re.search(r"[0-9]+·(?!10\^|10\*\*)[0-9]+", done):
        raise InputError(
            f"{quoted(decimal[0])} may be a decimal or a product. Write . or * in place of the dot."
        )
    # The fraction slash makes one number, which is shown as ½.
    done = re.sub(r"(?<![\w.])([0-9]+)⁄([0-9]+)(?![\w.])", r"(\1/\2)", done)
    done = re.sub(r"\\\[(Capital)?([A-Z][a-z]+)\]", _greek, done)
    return done.translate(PASTED_SIGNS)


def _greek(match: re.Match[str]) -> str:
    r"""Mathematica's \[Lambda]."""
    letter = match[2].upper().replace("LAMBDA", "LAMDA")
    try:
        return unicodedata.lookup(f"GREEK {'CAPITAL' if match[1] else 'SMALL'} LETTER {letter}")
    except KeyError:
        return match[0]


def _last_name(text: str) -> str:
    found = re.search(f"{NAME}\\Z", text[-_LONGEST_NAME:])
    return found[0] if found else ""


def _raised(run: str, base: str, following: str, names: Container[str]) -> str:
    flat = _flat(run).translate(PASTED_SIGNS)
    exponent = _exponent(flat, names)
    whole = re.match(NAME, base + flat + _flat(following))
    if base and flat.isalpha() and whole and whole[0] in names:
        if exponent and base in names and whole[0] == base + flat:
            raise InputError(
                f"{quoted(base + run)} may be the name {whole[0]} or a power. Write {whole[0]} or "
                f"{base}^({exponent})."
            )
        return flat
    if not exponent:
        raise InputError(
            f"cannot read the raised {quoted(run)} as one exponent of known names. Write it with ^ "
            "and *, as in e^(-a*y)."
        )
    rest = following.lstrip()
    if rest and (_kind(rest[0]) is _Kind.RAISED or _flat(rest).startswith(("^", ".^", "**"))):
        raise InputError(
            f"{quoted(run)} is followed by another power. Add brackets, as in (x^2)^3."
        )
    return f"^({exponent})"


def _exponent(flat: str, names: Container[str]) -> str | None:
    """There is no raised sign for a product, so things side by side are multiplied."""
    tokens: list[str] = []
    for token in re.findall(r"[0-9]+|[^\W\d]+|.", flat):
        if token.isalpha():
            is_product = all(letter in names for letter in token)
            if len(token) > 1 and (token in names) == is_product:  # neither reading, or both
                return None
            if len(token) == 1 and not is_product:
                return None
        for part in token if token.isalpha() and token not in names else [token]:
            if tokens and (tokens[-1].isalnum() or tokens[-1] == ")"):
                if part.isdigit():  # e⁻ˣ² may be e^(-x^2) or e^(-2*x)
                    return None
                if part.isalpha() or part == "(":
                    tokens.append("*")
            tokens.append(part)
    depths = [flat[:end].count("(") - flat[:end].count(")") for end in range(1, len(flat) + 1)]
    is_whole = min(depths) >= 0 and depths[-1] == 0 and flat[-1] not in "+-" and "=" not in flat
    return "".join(tokens) if is_whole else None


def _lowered(run: str, name: str) -> str:
    flat = _flat(run).translate(PASTED_SIGNS)
    if name and (step := re.fullmatch(r"([0-9]*)([^\W\d](?:[-+]\w+)+)", flat)):
        return f"{step[1]}_{{{step[2]}}}"  # xₜ₊₁, or x₁ₜ₊₁ for the state x1
    if not name or not flat.isalnum():
        raise InputError(
            f"cannot read the subscript {quoted(run)}. A subscript is part of a name, as in x₁. "
            "Write an earlier value as x[t-1]."
        )
    return flat


def _with_fractions(done: str, run: str) -> str:
    for fraction in run:
        value = _flat(fraction).replace("⁄", "/")
        # A mixed number, as in 2½. After anything else the parser asks for an operator.
        if whole := re.search(r"(?<![\w.])(?<![0-9.][eE][-+−])[0-9]+\Z", done):
            done = f"{done[: whole.start()]}({whole[0]} + {value})"
        elif name := _last_name(done):
            raise InputError(f"an operator is missing in {quoted(name + fraction)}. Add * or ^.")
        else:
            done += f"({value})"
    return done
