"""How a run reports on itself."""


class Observer:
    """Told how a run is going. This one ignores it all."""

    def note(self, message: str) -> None: ...

    def begin(self, total: int, done: int, stage: str = "") -> None:
        """A stage starts. It counts cells, or if it is named, the parts of a table."""

    def advance(self, amount: float) -> None:
        """More is done. This may be called from any thread, and for a fraction of a tile."""
