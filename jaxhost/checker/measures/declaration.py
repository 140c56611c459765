"""What a module of comparisons offers."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from jaxhost.checker.cell import Cell
from jaxhost.checker.findings import Finding


@dataclass(frozen=True, kw_only=True)
class Comparison:
    # It is called if one of its datasets is stored. What it says of any other is ignored.
    compare: Callable[[Cell], Iterable[Finding]]
    datasets: Sequence[str] = ()
    by_state: Sequence[str] = ()  # `mean` stands for mean_x, mean_y and so on

    def names(self, states: Sequence[str]) -> list[str]:
        return [*self.datasets, *(f"{one}_{state}" for one in self.by_state for state in states)]
