"""The names under which a model reads the time and its random draws."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from jaxhost.algebra.forcing import TIME, Distribution, Forcing, draw
from jaxhost.algebra.graph import Node


@dataclass(frozen=True, kw_only=True)
class Environment:
    time: str | None = None
    period: int | None = None  # steps after which the equations repeat
    noise: Mapping[str, Distribution] = field(default_factory=dict)

    @property
    def symbols(self) -> dict[str, Node]:
        """Draws are numbered by name, so the order in which they are listed changes nothing."""
        clock = {self.time: TIME} if self.time else {}
        return clock | {name: draw(index) for index, name in enumerate(sorted(self.noise))}

    @property
    def document(self) -> dict[str, object]:
        """As under [model], without what is not used."""
        entries = {"time": self.time, "period": self.period, "noise": dict(self.noise)}
        return {key: value for key, value in entries.items() if value}

    def forcing(self, reads_time: bool) -> Forcing | None:
        """A time that is named only for the sake of x[t-1] forces nothing."""
        if not (reads_time or self.period or self.noise):
            return None
        return Forcing(period=self.period, noise=tuple(self.noise[k] for k in sorted(self.noise)))
