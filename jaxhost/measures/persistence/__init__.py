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
_WITHOUT_NOISE = {"extinction_time": "time to lose {} from this start"}
_ONE_ORBIT = (
    "  With no noise, replicates differ only in the last digits of the start. Unless chaos",
    "  parts them first, a risk is 0 or 1 and a time is that of one orbit, not a mean.",
)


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
    names = _DATASETS if scan.map.is_noisy else _DATASETS | _WITHOUT_NOISE
    return [f for prefix, name in names.items() for f in state_fields(scan, prefix, name)]


def invasion_steps(scan: Scan) -> int:
    return _WIDE_STEP * scan.map.visible * orbit_steps(scan)


def work(scan: Scan) -> Work:
    replicates = scan.options_of(Options).replicates
    return Work(steps=invasion_steps(scan) + replicates * orbit_steps(scan), orbits=replicates)


def _of_cell(cell: "xr.Dataset") -> Summary:
    found = {prefix: by_state(cell, prefix) for prefix in _DATASETS}
    return {"persistence": {prefix: numbers for prefix, numbers in found.items() if numbers}}


def _of_grid(result: "xr.Dataset") -> Summary:
    times = held(result, *(f"extinction_time_{name}" for name in states_of(result)))
    is_noisy = result.attrs.get("forcing") == "noisy"
    return {"replicates_share_one_start": True} if times and not is_noisy else {}


def _lines(summary: Summary) -> Iterator[str]:
    is_one_orbit = "replicates_share_one_start" in summary
    if "persistence" not in summary and not is_one_orbit:
        return
    chosen, found = summary["scan"]["persistence"], summary.get("persistence", {})
    yield from ("", f"Persistence, in {chosen['replicates']:,} replicates")
    for key, numbers in ({"threshold": chosen["threshold"]} | found).items():
        yield f"  {words(key):19}{pairs(numbers)}"
    if is_one_orbit:
        yield from _ONE_ORBIT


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
    grid_report=_of_grid,
    lines=_lines,
    maps=_panels,
    curves=lambda result: list(dict.fromkeys(_rates(result) + _panels(result))),
)
