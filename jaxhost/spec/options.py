"""The tables that tune one measure each, with their defaults filled in."""

from collections.abc import Callable
from typing import Any

from jaxhost.errors import InputError
from jaxhost.models.model import Model
from jaxhost.spec import values


def _box(given: Any, key: str, model: Model) -> dict[str, list[float]]:
    listed = values.table(given, key, model.states)
    box = {
        name: values.interval(listed[name], f"{key}.{name}")
        for name in model.states
        if name in listed
    }
    for name, (low, _) in box.items():
        if model.positive and low < 0:
            raise InputError(f"{key}.{name}: a population cannot be negative. Start from 0.")
    return box


def _equilibria(given: dict[str, Any], model: Model) -> dict[str, Any]:
    size = len(model.states)
    room = 6 if size <= 2 else min(2**size + 4, 64)
    values.table(given, "equilibria", ("box", "capacity", "effort"))
    return {
        "box": _box(given.get("box", {}), "equilibria.box", model),
        "capacity": values.whole(given.get("capacity", room), "equilibria.capacity", 1, 4096),
        "effort": values.whole(given.get("effort", 1), "equilibria.effort", 1, 1000),
    }


def _portrait(given: dict[str, Any], model: Model) -> dict[str, Any]:
    values.table(given, "portrait", ("box",))
    box = _box(given.get("box", {}), "portrait.box", model)
    for name in (name for name, (low, high) in box.items() if low == high):
        raise InputError(f"portrait.box.{name}: the two ends must differ.")
    return {"box": box}


def _bifurcations(given: dict[str, Any], model: Model) -> dict[str, Any]:
    values.table(given, "bifurcations", ("max_period",))
    return {
        "max_period": values.whole(given.get("max_period", 1), "bifurcations.max_period", 1, 64)
    }


def _basins(given: dict[str, Any], model: Model) -> dict[str, Any]:
    values.table(given, "basins", ("box", "samples", "seed", "capacity"))
    return {
        "box": _box(given.get("box", {}), "basins.box", model),
        "samples": values.whole(given.get("samples", 64), "basins.samples", 1, 2**20),
        "seed": values.whole(given.get("seed", 0), "basins.seed", 0, 2**32),
        "capacity": values.whole(given.get("capacity", 6), "basins.capacity", 1, 1024),
    }


OPTIONS: dict[str, Callable[[dict[str, Any], Model], dict[str, Any]]] = {
    "equilibria": _equilibria,
    "portrait": _portrait,
    "bifurcations": _bifurcations,
    "basins": _basins,
}
