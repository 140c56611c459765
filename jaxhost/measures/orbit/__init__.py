"""Consecutive states of each cell's orbit, from the end of the transient."""

from jaxhost.measures import refusals
from jaxhost.measures.declaration import Measure, Work, state_fields
from jaxhost.spec.scan import Scan
from jaxhost.store.layout import Field

NODES = 500
_MOST_GRAPHS = 1024


def has_graph(scan: Scan) -> bool:
    """A cobweb needs the graph of the map, which is kept for small, unforced scans of one state."""
    return scan.map.dimension == 1 and not scan.map.forcing and scan.cells <= _MOST_GRAPHS


def fields(scan: Scan) -> list[Field]:
    graph = [
        Field(f"graph_{end}", f"{end} of the map", dimensions={"node": NODES})
        for end in ("input", "output")
    ]
    return state_fields(scan, "orbit", "{}", "f8", {"sample": scan.run.keep}) + graph * has_graph(
        scan
    )


MEASURE = Measure(
    name="orbit",
    refusal=refusals.never,
    fields=fields,
    work=lambda scan: Work(steps=scan.run.transient + 4 * scan.run.keep),
    panels=("diagram",),
)
