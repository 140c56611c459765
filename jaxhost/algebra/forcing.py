"""What drives a map from outside: the number of the step, and random draws."""

from dataclasses import dataclass
from typing import Literal

from jaxhost.algebra.graph import Node, intern
from jaxhost.algebra.operations import Op

Distribution = Literal["normal", "uniform"]

TIME = intern(Op.FORCING, value=0)


def draw(index: int) -> Node:
    return intern(Op.FORCING, value=1 + index)


@dataclass(frozen=True, kw_only=True)
class Forcing:
    """Its `repr` enters the map's fingerprint."""

    period: int | None = None  # `TIME` is then the step's number modulo this
    noise: tuple[Distribution, ...] = ()  # of each `draw`

    @property
    def leaves(self) -> list[Node]:
        return [TIME, *map(draw, range(len(self.noise)))]
