"""The attractor that each cell's orbit reaches."""

from typing import TYPE_CHECKING

from jaxhost.measures import refusals
from jaxhost.measures.attractor import report
from jaxhost.measures.declaration import Measure, Work, state_fields
from jaxhost.spec.scan import Scan
from jaxhost.store.layout import Field, flags_of
from jaxhost.store.reading import held, states_of

if TYPE_CHECKING:
    import xarray as xr

SURVIVAL = {-1: "unknown", 0: "dies_out", 1: "survives"}


def tells_divergence(scan: Scan) -> bool:
    """A spiral takes two states. A scan is free to use the dataset's name for its own ends."""
    return len(scan.model.states) > 1 and "divergence" not in (*scan.parameters, *scan.start)


def fields(scan: Scan) -> list[Field]:
    from jaxhost.dynamics.orbits.verdict import Attractor, Divergence

    survives = state_fields(scan, "survives", "survival of {}", "i1", {}, SURVIVAL)
    divergence = Field("divergence", "how the orbit diverges", "i1", flags=flags_of(Divergence))
    return [
        Field("attractor", "attractor", "i1", flags=flags_of(Attractor)),
        Field("lyapunov", "largest Lyapunov exponent"),
        Field("period", "period", "i4"),
        *state_fields(scan, "mean", "mean of {}"),
        *state_fields(scan, "min", "minimum of {}"),
        *state_fields(scan, "max", "maximum of {}"),
        *state_fields(scan, "final", "final {}"),
        *(survives if scan.map.positive else []),
        *([divergence] if tells_divergence(scan) else []),
    ]


def orbit_steps(scan: Scan) -> int:
    return scan.run.transient + scan.run.steps


def maps(result: "xr.Dataset") -> list[str]:
    """Of one species, the class says whether it survives."""
    fates = [f"survives_{name}" for name in states_of(result)]
    survivors = ["survivors"] if len(fates) > 1 and held(result, *fates) == fates else []
    return held(result, "attractor") + survivors + held(result, "lyapunov")


MEASURE = Measure(
    name="attractor",
    refusal=refusals.never,
    fields=fields,
    work=lambda scan: Work(steps=orbit_steps(scan)),
    cell_report=report.of_cell,
    grid_report=report.of_grid,
    lines=report.lines,
    maps=maps,
    panels=("survivors",),
    curves=lambda result: [] if "lyapunov_spectrum" in result else held(result, "lyapunov"),
)
