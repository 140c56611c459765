"""Isoclines, invariant manifolds and centre manifolds of a planar map."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, Self

from jaxhost.errors import InputError
from jaxhost.measures import equilibria
from jaxhost.measures.declaration import Measure, Work, state_fields
from jaxhost.models.model import Model
from jaxhost.spec import options
from jaxhost.spec.scan import Scan
from jaxhost.store.layout import Field, flags_of

VERTICES = 4096
_MOST_CELLS = 10_000


@dataclass(frozen=True, kw_only=True)
class Options(options.Options):
    always_recorded: ClassVar[bool] = True

    box: options.Box  # the window that is drawn

    @classmethod
    def read(cls, given: Mapping[str, object], model: Model) -> Self:
        box = options.box(given.get("box", {}), "portrait.box", model)
        for name, (low, high) in box.items():
            if low == high:
                raise InputError(f"portrait.box.{name}: the two ends must differ.")
        return cls(box=box)


def fields(scan: Scan) -> list[Field]:
    from jaxhost.dynamics.bifurcations.normal_forms import Verdict

    if scan.map.dimension != 2:
        raise InputError(
            "run.measure: portrait is for maps with two states, and this has "
            f"{scan.map.dimension}. "
            'Use "orbit" and "equilibria".'
        )
    if scan.cells > _MOST_CELLS:
        raise InputError(
            f"run.measure: portrait takes about a second a cell. Use at most {_MOST_CELLS:,} cells."
        )
    slots = {"equilibrium": scan.options_of(equilibria.Options).capacity}
    paths, series = slots | {"vertex": VERTICES}, slots | {"order": 4}
    return [
        *state_fields(scan, "portrait_box", "range of {}", "f8", {"end": 2}),
        *state_fields(
            scan, "isocline", "{} along an isocline", "f8", {"isocline": 2, "vertex": VERTICES}
        ),
        *state_fields(scan, "stable_manifold", "{} along a stable manifold", "f8", paths),
        *state_fields(scan, "unstable_manifold", "{} along an unstable manifold", "f8", paths),
        *state_fields(
            scan,
            "centre_basis",
            "{} of the critical and the other eigenvector",
            "f8",
            slots | {"basis": 2},
        ),
        Field("centre_manifold", "Taylor coefficient of the centre manifold", "f8", series),
        Field("centre_map", "Taylor coefficient of the map on the centre manifold", "f8", series),
        Field("centre_verdict", "stability on the centre manifold", "i1", slots, flags_of(Verdict)),
    ]


MEASURE = Measure(
    name="portrait",
    options=Options,
    needs_start=False,
    implies=lambda scan: ["equilibria"],
    fields=fields,
    work=lambda scan: Work(steps=2**28, in_lanes=False),
)
