"""From a scan file's document to a `Scan`."""

import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from jaxhost.errors import InputError
from jaxhost.models.model import Model
from jaxhost.spec import environment, models, values
from jaxhost.spec.options import DEFAULT_KEEP, Options, Run
from jaxhost.spec.scan import Scan
from jaxhost.spec.values import Axis

MAX_CELLS = 10**11
MAX_AXES = 24


def plain_maps_only(scan: Scan) -> str | None:
    if scan.map.forcing or scan.map.has_delays:
        return "is for maps without time, noise or delays. Leave it out."
    return None


@dataclass(frozen=True, kw_only=True)
class Requestable:
    """The part of a measure's declaration that a scan file is checked against."""

    name: str
    options: type[Options] | None = None  # its table, which has the measure's name
    needs_start: bool = True
    implies: Callable[[Scan], Iterable[str]] = lambda scan: ()  # measures that are run with it
    locates: tuple[str, ...] = ()  # what `{ at = ..., near = ... }` can ask it to find
    # The keys that it reads in the tables of measures that need not be run with it.
    borrows: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    # Why it has no meaning for this scan's map, and what to do, as words that follow its name.
    refusal: Callable[[Scan], str | None] = plain_maps_only


def checked(document: Mapping[str, object], folder: Path, measures: Sequence[Requestable]) -> Scan:
    """`folder` is where "file.py:function" is looked for."""
    tables = {one.name: one.options for one in measures if one.options}
    top = values.table(document, "scan", ("model", "title", "parameters", "start", "run", *tables))
    given = values.table(top.get("parameters", {}), "parameters")
    started = values.table(top.get("start", {}), "start")
    settings = values.table(top.get("run", {}), "run", Run.names())
    run = Run.read(settings, [one.name for one in measures])
    if "model" not in top:
        raise InputError('model: missing. Begin the file with a line such as model = "beddington".')
    listed = [name for name in given if name != "seed" or not models.lacks(top["model"], name)]
    model, entry = models.resolve(top["model"], listed, list(started), folder)
    if "seed" in given and "seed" not in model.parameters:
        run = Run.read({**settings, "seed": given["seed"]}, [one.name for one in measures])
        given = {name: value for name, value in given.items() if name != "seed"}
    if "seed" in model.parameters and "seed" not in given and run.seed:
        raise InputError(
            f"run.seed: {model.name} has a parameter named seed too. To set that, write "
            "parameters.seed. To seed the noise, list the parameter under [parameters] as well."
        )
    locatable = [kind for one in measures for kind in one.locates]
    parameters, sought = _parameters(
        values.table(given, "parameters", model.parameters), model, locatable
    )
    needs_start = any(one.needs_start for one in measures if one.name in run.measure)
    start = _start(values.table(started, "start", model.states), model, needs_start)
    options = {
        name: kind.read(values.table(top.get(name, {}), name, kind.names()), model)
        for name, kind in tables.items()
    }
    title = top.get("title", "")
    if not isinstance(title, str) or not re.fullmatch(r"[^\x00-\x1f\ud800-\udfff]{0,200}", title):
        raise InputError("title: expected one line of text, of at most 200 characters.")
    for name in (name for name in model.states if f"{name}0" in parameters):
        if isinstance(start[name], Axis):
            raise InputError(f"parameters.{name}0: that is the axis of {name}'s start. Rename it.")
    fixed = {k: v for k, v in parameters.items() if isinstance(v, float) and k not in sought}
    scan = Scan(
        model=replace(model, function=None),
        model_entry=entry,
        map=model.to_map(fixed),
        parameters=parameters,
        start=start,
        run=run,
        options=options,
        title=title,
        sought=sought,
    )
    _check_size(scan.axes.values())
    environment.check_repeats(scan)
    _check_meaningful(scan, measures)
    scan = with_implied(scan, measures)
    misread = model.system(fixed).warnings if isinstance(entry, dict) else []
    return replace(scan, warnings=(*misread, *_unused_options(top, scan, measures)))


def _unused_options(
    document: Mapping[str, object], scan: Scan, measures: Sequence[Requestable]
) -> Iterator[str]:
    listed, sought = scan.run.measure, set(scan.sought.values())
    running = [one for one in measures if one.name in listed or sought.intersection(one.locates)]
    recorded = [name for name, options in scan.options.items() if options.always_recorded]
    # A stored scan has all of these tables, with their defaults, whatever it measures.
    is_written_out = all(name in document for name in recorded)
    for name, options in scan.options.items():
        if name in listed or name not in document:
            continue
        given, default = values.table(document[name], name), options.read({}, scan.model)
        borrowed = {key for one in running for key in one.borrows.get(name, ())}
        unused = [key for key in given if key not in borrowed]
        if is_written_out:
            unused = [key for key in unused if getattr(options, key) != getattr(default, key)]
        if unused or not (given or is_written_out):
            what = ", ".join(f"{name}.{key}" for key in unused) or f"[{name}]"
            yield _not_listed(what, name)
    if "orbit" not in listed and scan.run.keep != DEFAULT_KEEP:
        yield _not_listed("run.keep", "orbit")


def _not_listed(what: str, measure: str) -> str:
    return f'{what}: ignored, since {measure} is not measured. Add "{measure}" to run.measure.'


def _check_meaningful(scan: Scan, measures: Sequence[Requestable]) -> None:
    for one in measures:
        if one.name in scan.run.measure and (reason := one.refusal(scan)):
            raise InputError(f"run.measure: {one.name} {reason}")
        for name, kind in scan.sought.items():
            if kind in one.locates and (reason := one.refusal(scan)):
                raise InputError(f"parameters.{name}: `at` needs {one.name}, which {reason}")


def with_implied(scan: Scan, measures: Sequence[Requestable]) -> Scan:
    wanted = set(scan.run.measure)
    for one in reversed(measures):  # a measure implies only earlier ones
        if one.name in wanted:
            wanted.update(one.implies(scan))
    ordered = tuple(one.name for one in measures if one.name in wanted)
    return replace(scan, run=replace(scan.run, measure=ordered))


def _check_size(axes: Iterable[float | Axis]) -> None:
    sizes = [len(axis.values) for axis in axes if isinstance(axis, Axis)]
    if len(sizes) > MAX_AXES or math.prod(sizes) > MAX_CELLS:
        raise InputError(
            f"parameters: the grid has {len(sizes)} axes and {math.prod(sizes):,} cells or "
            "more; the limits "
            f"are {MAX_AXES} and {MAX_CELLS:,}. Use fewer points, or fix some parameters."
        )


def _lowest(value: float | Axis) -> float:
    return float(np.min(value.values)) if isinstance(value, Axis) else value


def _parameters(
    given: dict[str, object], model: Model, locatable: list[str]
) -> tuple[dict[str, float | Axis], dict[str, str]]:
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
            sought[name] = values.choice(place.get("at"), f"{key}.at", locatable)
            value = values.number(place.get("near"), f"{key}.near")
        result[name] = values.number_or_axis(value, key)
        if not parameter.allows(_lowest(result[name])):
            raise InputError(
                f"{key}: {_lowest(result[name]):g} is outside the range of {model.name}. "
                f"The {parameter.meaning} must be {parameter.valid_range}."
            )
        _check_size(result.values())  # early, before many long axes are built
    return result, sought


def _start(given: dict[str, object], model: Model, needed: bool) -> dict[str, float | Axis]:
    result: dict[str, float | Axis] = {}
    unneeded = None if needed else 0.5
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
