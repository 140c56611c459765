"""The left-hand side of a whole line, such as `N[t] <-`, `N(i+1) =`, `N_{t+1} =` or `N' =`."""

import re
from dataclasses import dataclass

from jaxhost.errors import InputError, quoted
from jaxhost.models.spelling import NAME, PRIMES

_USUAL_INDICES = ("t", "n", "k", "i", "j")  # those that are recognised without brackets
_SIGN = re.compile(r"<<-|<-|←|:=|==|(?<![<>!~])=")
_STEP = rf"(?:(?P<before>[0-9]{{1,9}})\+)?(?P<index>{NAME}?)_?(?P<after>[-+][0-9]{{1,9}})?"
_BRACKETED = re.compile(rf"(?P<name>{NAME})(?:\[\[(.*)\]\]|\[(.*)\]|\((.*)\)|\{{(.*)\}})")
_LONGEST = 200


@dataclass(frozen=True, kw_only=True)
class LeftSide:
    text: str
    index: str | None = None  # the t of N[t+1]
    offset: int = 1  # the 1 of N[t+1]
    is_primed: bool = False
    is_flat: bool = False  # nothing shows where a subscript ends, as in Nt+1

    @property
    def is_bare(self) -> bool:
        return not (self.index or self.is_primed)

    def value(self, name: str, lag: int) -> str:
        """How this line would write a state's value, so many steps before the present."""
        offset = self.offset - 1 - lag
        return f"{name}[{self.index}{offset:+d}]" if offset else f"{name}[{self.index}]"


def sides(text: str) -> tuple[str, str, str] | None:
    """The text before the first sign of assignment, the sign and the rest, if it begins so."""
    sign = _SIGN.search(text, endpos=_LONGEST)
    before = text[: sign.start()].strip() if sign else ""
    # A name, and then a prime, one index in brackets, or a subscript that was flattened.
    shape = rf"{NAME}\s*(?:[{PRIMES}]|[\[({{][^\[\](){{}}]*[\])}}]|\[\[[^\[\]]*\]\])?"
    flat = rf"{NAME}(?: {NAME})?\s*(?:[-+]\s*[0-9]+)?"
    if sign is None:
        return None
    # n + 1 == 2 and n - 1<-2 are comparisons, but a single = can be nothing else.
    if re.fullmatch(shape, before) or (sign[0] == "=" and re.fullmatch(flat, before)):
        return before, sign[0], text[sign.end() :]
    return None


def read(text: str, own: str, time: str | None) -> LeftSide | None:
    """None if the text is not a value of the state `own`."""
    tight = "".join(text.split())
    if tight == own:
        return LeftSide(text=text)
    if tight[:-1] == own and tight[-1] in PRIMES:
        return LeftSide(text=text, is_primed=True)
    bracketed = _BRACKETED.fullmatch(tight)
    if bracketed and bracketed["name"] in (own, f"{own}_"):
        step = re.fullmatch(_STEP, bracketed[bracketed.lastindex or 0])
        if step is None:
            raise InputError(
                f"cannot read the index of the left-hand side {quoted(text)}. Write one name and "
                f"at most a whole number, as in {own}[t+1]."
            )
    elif tight.startswith(own):
        step = re.fullmatch(_STEP, tight.removeprefix(own).removeprefix("_"))
        if step is None or step["index"] not in (*_USUAL_INDICES, time):
            return None
    else:
        return None
    offset = int(step["before"] or 0) + int(step["after"] or 0)
    return LeftSide(text=text, index=step["index"], offset=offset, is_flat=not bracketed)
