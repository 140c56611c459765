"""Whether each species can invade, and how often and how soon it is lost."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

from jaxhost.errors import InputError
from jaxhost.measures.attractor import orbit_steps
from jaxhost.measures.declaration import Measure, Summary, Work, state_fields
from jaxhost.measures.wording import pairs, words
from jaxhost.models.model import Model
from jaxhost.spec import options, values
from jaxhost.spec.scan import Scan
from jaxhost.store.layout import Field
from jaxhost.store.reading import by_state, held, states_of

if TYPE_CHECKING:
    import xarray as xr

_DEFAULT_THRESHOLD = 1e-9
_LEAST_THRESHOLD = 1e-150  # far above the densities at which a dwindling species is rescaled
_WIDE_STEP = 8  # ordinary steps that one in wide numbers costs, roughly
_DATASETS = {
    "invasion": "growth rate of {} when rare",
    "extinction_risk": "risk of losing {}",
    "extinction_time": "mean time to lose {}",
}


@dataclass(frozen=True, kw_only=True)
class Options(options.Options):
    replicates: int
    threshold: dict[str, float]  # for every state: under this it counts as lost

    @classmethod
    def read(cls, given: Mapping[str, object], model: Model) -> Self:
        key, listed = "persistence.threshold", given.get("threshold", {})
        if not isinstance(listed, Mapping):
            listed = dict.fromkeys(model.states, values.number(listed, key))
        listed = values.table(listed, key, model.states)
        threshold = {
            name: values.number(listed.get(name, _DEFAULT_THRESHOLD), f"{key}.{name}")
            for name in model.states
        }
        for name, density in threshold.items():
            if density < _LEAST_THRESHOLD:
                raise InputError(
                    f"{key}.{name}: must be a density of at least {_LEAST_THRESHOLD:g}, not "
                    f"{density:g}. Give that of one individual, say."
                )
        count = values.whole(given.get("replicates", 256), "persistence.replicates", 1, 2**24)
        return cls(replicates=count, threshold=threshold)


def refusal(scan: Scan) -> str | None:
    if scan.map.positive:
        return None
    return "is for population models. If the states are densities, set positive = true."


def fields(scan: Scan) -> list[Field]:
    return [f for prefix, name in _DATASETS.items() for f in state_fields(scan, prefix, name)]


def invasion_steps(scan: Scan) -> int:
    return _WIDE_STEP * scan.map.visible * orbit_steps(scan)


def work(scan: Scan) -> Work:
    replicates = scan.options_of(Options).replicates
    return Work(steps=invasion_steps(scan) + replicates * orbit_steps(scan), orbits=replicates)


def _of_cell(cell: "xr.Dataset") -> Summary:
    found = {prefix: by_state(cell, prefix) for prefix in _DATASETS}
    return {"persistence": {prefix: numbers for prefix, numbers in found.items() if numbers}}


def _lines(summary: Summary) -> Iterator[str]:
    if "persistence" not in summary:
        return
    chosen = summary["scan"]["persistence"]
    yield from ("", f"Persistence, in {chosen['replicates']:,} replicates")
    for key, numbers in ({"threshold": chosen["threshold"]} | summary["persistence"]).items():
        yield f"  {words(key):19}{pairs(numbers)}"


def _panels(result: "xr.Dataset") -> list[str]:
    """The risks. Beside an attractor, its map has the boundaries of invasion in place of rates."""
    risks = held(result, *(f"extinction_risk_{name}" for name in states_of(result)))
    return risks if "attractor" in result else _rates(result) + risks


def _rates(result: "xr.Dataset") -> list[str]:
    return held(result, *(f"invasion_{name}" for name in states_of(result)))


MEASURE = Measure(
    name="persistence",
    options=Options,
    refusal=refusal,
    fields=fields,
    work=work,
    cell_report=_of_cell,
    lines=_lines,
    maps=_panels,
    curves=lambda result: list(dict.fromkeys(_rates(result) + _panels(result))),
)
