"""A scan whose every value has been checked. It holds no code, so it can be sent to a worker."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxhost.algebra.map import Map
from jaxhost.errors import InputError
from jaxhost.models.model import Model
from jaxhost.spec import models, values
from jaxhost.spec.files import RUN_KEYS
from jaxhost.spec.options import OPTIONS
from jaxhost.spec.values import Axis

MAX_CELLS = 10**11
MAX_AXES = 24
MAX_STEPS = 10**10
MEASURES = (
    *("attractor", "equilibria", "spectrum", "rotation"),
    *("orbit", "portrait", "bifurcations", "basins"),
)
_NEED_NO_START = {"equilibria", "portrait", "bifurcations", "basins"}
_LOCATABLE = ("fold", "flip", "neimark_sacker", "transcritical")


@dataclass(frozen=True, eq=False)
class Scan:
    model: Model
    model_entry: Any
    map: Map
    parameters: dict[str, float | Axis]
    start: dict[str, float | Axis]
    run: dict[str, Any]
    options: dict[str, dict[str, Any]]
    title: str
    # Parameters that are still to be moved onto the nearest bifurcation of the kind named.
    sought: dict[str, str]

    @property
    def settings(self) -> dict[str, float | Axis]:
        """Parameters, then the starts that are swept, under their axis names."""
        swept = {f"{name}0": value for name, value in self.start.items() if isinstance(value, Axis)}
        return self.parameters | swept

    @property
    def axes(self) -> dict[str, Axis]:
        return {name: value for name, value in self.settings.items() if isinstance(value, Axis)}

    @property
    def sweeps_starts(self) -> bool:
        return any(isinstance(value, Axis) for value in self.start.values())

    @property
    def cells(self) -> int:
        return math.prod(len(axis.values) for axis in self.axes.values())

    @property
    def document(self) -> dict[str, Any]:
        """The whole scan, with every default written out."""

        def described(table: dict[str, float | Axis]) -> dict[str, Any]:
            return {k: v.described if isinstance(v, Axis) else v for k, v in table.items()}

        return {
            "title": self.title,
            "model": self.model_entry,
            "parameters": described(self.parameters),
            "start": described(self.start),
            "run": self.run,
            **self.options,
        }

    def columns(self, swept: Mapping[str, np.ndarray], count: int) -> tuple[np.ndarray, np.ndarray]:
        """The starts and the parameters of `count` cells, one column each, in the map's order."""
        start = np.empty((len(self.start), count))
        parameters = np.empty((len(self.parameters), count))
        for row, name in zip(start, self.model.states):
            value = self.start[name]
            row[:] = swept[f"{name}0"] if isinstance(value, Axis) else value
        for row, name in zip(parameters, self.model.parameters):
            value = self.parameters[name]
            row[:] = swept[name] if isinstance(value, Axis) else value
        return start, parameters


def validate(document: Mapping[str, Any], folder: Path = Path()) -> Scan:
    """`folder` is where "file.py:function" is looked for."""
    top = values.table(document, "scan", ("model", "title", "parameters", "start", "run", *OPTIONS))
    given = values.table(top.get("parameters", {}), "parameters")
    started = values.table(top.get("start", {}), "start")
    run = _run(values.table(top.get("run", {}), "run", RUN_KEYS))
    if "model" not in top:
        raise InputError('model: missing. Begin the file with a line such as model = "beddington".')
    model, entry = models.resolve(top["model"], list(given), list(started), folder)
    parameters, sought = _parameters(values.table(given, "parameters", model.parameters), model)
    start = _start(values.table(started, "start", model.states), model, run)
    options = {
        name: read(values.table(top.get(name, {}), name), model) for name, read in OPTIONS.items()
    }
    wanted = {*run["measure"]}
    if "portrait" in wanted:
        wanted.add("equilibria")
    if "basins" in wanted and any(isinstance(value, Axis) for value in start.values()):
        wanted.add("attractor")
    run["measure"] = tuple(name for name in MEASURES if name in wanted)
    title = top.get("title", "")
    if not isinstance(title, str) or not re.fullmatch(r"[^\x00-\x1f\ud800-\udfff]{0,200}", title):
        raise InputError("title: expected one line of text, of at most 200 characters.")
    for name in (name for name in model.states if f"{name}0" in parameters):
        if isinstance(start[name], Axis):
            raise InputError(f"parameters.{name}0: that is the axis of {name}'s start. Rename it.")
    scan = Scan(
        replace(model, function=None),
        entry,
        model.to_map(),
        parameters,
        start,
        run,
        options,
        title,
        sought,
    )
    _check_size(scan.axes.values())
    return scan


def _run(given: dict[str, Any]) -> dict[str, Any]:
    run: dict[str, Any] = {
        "transient": values.whole(given.get("transient", 2000), "run.transient", 0, MAX_STEPS),
        "steps": values.whole(given.get("steps", 2000), "run.steps", 1, MAX_STEPS),
        "measure": values.choices(given.get("measure", "attractor"), "run.measure", MEASURES),
        "keep": values.whole(given.get("keep", 200), "run.keep", 1, 10**6),
        "max_period": values.whole(given.get("max_period", 256), "run.max_period", 1, 10**5),
        "precision": values.choice(
            given.get("precision", "float64"), "run.precision", ("float64", "float32")
        ),
    }
    return run | ({"store": given["store"]} if "store" in given else {})


def _check_size(axes: Any) -> None:
    sizes = [len(axis.values) for axis in axes if isinstance(axis, Axis)]
    if len(sizes) > MAX_AXES or math.prod(sizes) > MAX_CELLS:
        raise InputError(
            f"parameters: the grid has {len(sizes)} axes and {math.prod(sizes):,} cells or "
            "more; the limits "
            f"are {MAX_AXES} and {MAX_CELLS:,}. Use fewer points, or fix some parameters."
        )


def _lowest(value: float | Axis) -> float:
    return float(np.min(value.values)) if isinstance(value, Axis) else value


def _parameters(given: dict[str, Any], model: Model) -> tuple[dict[str, Any], dict[str, str]]:
    result: dict[str, float | Axis] = {}
    sought = {}
    defaults = {name: one.default for name, one in model.parameters.items() if name not in given}
    for name, value in (given | defaults).items():
        key, parameter = f"parameters.{name}", model.parameters[name]
        if value is None:
            raise InputError(
                f"{key}: missing, and {model.name} has no default for it. Give a value."
            )
        if isinstance(value, Mapping) and ("at" in value or "near" in value):
            place = values.table(value, key, ("at", "near"))
            sought[name] = values.choice(place.get("at"), f"{key}.at", _LOCATABLE)
            value = values.number(place.get("near"), f"{key}.near")
        result[name] = values.number_or_axis(value, key)
        if not parameter.allows(_lowest(result[name])):
            raise InputError(
                f"{key}: {_lowest(result[name]):g} is outside the range of {model.name}. "
                f"The {parameter.meaning} must be {parameter.valid_range}."
            )
        _check_size(result.values())  # early, before many long axes are built
    return result, sought


def _start(given: dict[str, Any], model: Model, run: dict[str, Any]) -> dict[str, Any]:
    result: dict[str, float | Axis] = {}
    unneeded = 0.5 if _NEED_NO_START.issuperset(run["measure"]) else None
    defaults = {name: model.start.get(name, unneeded) for name in model.states if name not in given}
    for name, value in (given | defaults).items():
        if value is None:
            raise InputError(
                f"start.{name}: missing. Give a value under [start], as in {name} = 0.5."
            )
        result[name] = values.number_or_axis(value, f"start.{name}")
        if model.positive and _lowest(result[name]) < 0:
            raise InputError(
                f"start.{name}: a population cannot be negative. Start from 0 or more."
            )
        _check_size(result.values())
    return result
