"""Earlier values of the states. Each step of a delay is a hidden state, after the model's own."""

from collections.abc import Mapping, Sequence

from jaxhost.algebra import graph
from jaxhost.errors import InputError, quoted

MAX_STATES = 32  # hidden ones included


class History:
    """Hands out the hidden states as the equations ask for them."""

    def __init__(self, states: Sequence[str], clock: str, fixed: Mapping[str, float]) -> None:
        """`clock` is the t of x[t-1]. `fixed` are the parameters that have one value."""
        self.states, self.clock, self._fixed = states, clock, fixed
        self._places = {(index, 0): index for index in range(len(states))}

    def steps(self, delay: str) -> int:
        """`delay` is a number or a parameter's name."""
        if delay.isidentifier() and delay not in self._fixed:
            raise InputError(
                f"the delay {quoted(delay)} sets the number of states, so it must be a parameter "
                "with one value. Run a scan for each delay."
            )
        value = self._fixed[delay] if delay.isidentifier() else float(delay)
        if not (value >= 0 and value.is_integer()):
            raise InputError(f"a delay must be a whole number of steps, not {value:g}.")
        return int(value)

    def earlier(self, name: str, steps: int) -> graph.Node:
        index = self.states.index(name)
        for lag in range(1, steps + 1):
            if self._places.setdefault((index, lag), len(self._places)) >= MAX_STATES:
                raise InputError(
                    f"each step of a delay counts as a state, and the limit is {MAX_STATES} in "
                    "all. Shorten the delays, or take longer steps."
                )
        return graph.state(self._places[index, steps])

    @property
    def sources(self) -> tuple[int, ...]:
        """For each state, hidden or not, the model's state whose value it holds."""
        return tuple(index for index, _ in self._places)

    @property
    def outputs(self) -> list[graph.Node]:
        """The next values of the hidden states."""
        return [graph.state(self._places[index, lag - 1]) for index, lag in self._places if lag]
