"""What a paper works out by hand for one parameter set, as plain data."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxhost.store.reading import meanings_of, states_of

if TYPE_CHECKING:
    import xarray as xr


def plain(variable: "xr.DataArray | xr.Variable") -> Any:
    """Values as Python lists and numbers, and categories as their names."""
    meanings = meanings_of(variable)
    named = (
        np.vectorize(meanings.get, otypes=[object])(variable.values)
        if meanings
        else variable.values
    )
    return named.tolist()


def _by_state(result: "xr.Dataset", prefix: str) -> dict[str, Any]:
    names = {name: f"{prefix}_{name}" for name in states_of(result)}
    return {name: plain(result[key]) for name, key in names.items() if key in result}


def _picked(result: "xr.Dataset", **names: str) -> dict[str, Any]:
    return {key: plain(result[name]) for key, name in names.items() if name in result}


def bifurcations(result: "xr.Dataset") -> list[dict[str, Any]]:
    columns = {
        str(name).removeprefix("bifurcation_"): plain(column)
        for name, column in result.data_vars.items()
        if "bifurcation" in column.dims
    }
    return [dict(zip(columns, row)) for row in zip(*columns.values())]


def of_one_cell(result: "xr.Dataset") -> dict[str, Any]:
    """Whatever the result stores of: the attractor reached, the equilibria and the basins."""
    report: dict[str, Any] = {}
    attractor = _picked(result, kind="attractor", period="period", lyapunov="lyapunov")
    attractor |= _picked(
        result, **{k: k for k in ("lyapunov_spectrum", "kaplan_yorke", "rotation_number")}
    )
    for prefix in ("mean", "min", "max", "final", "survives"):
        if values := _by_state(result, prefix):
            attractor[prefix] = values
    if attractor:
        report["attractor"] = attractor
    if "equilibrium_type" in result:
        slots = np.flatnonzero(result.equilibrium_type.values)
        report["equilibria"] = [_equilibrium(result.isel(equilibrium=slot)) for slot in slots]
    if "basin_fraction" in result:
        found = [result.isel(found=slot) for slot in np.flatnonzero(result.basin_fraction.values)]
        names = {"kind": "basin_attractor", "period": "basin_period", "fraction": "basin_fraction"}
        report["basins"] = [
            _picked(one, **names) | {"mean": _by_state(one, "basin_mean")} for one in found
        ]
    return report


def jury(jacobian: np.ndarray) -> list[dict[str, Any]]:
    """In the plane these three decide stability. In more dimensions they are only necessary."""
    eye = np.eye(len(jacobian))
    names = ["det(I - J)", "det(I + J)", "1 - |det|"]
    values = [
        np.linalg.det(eye - jacobian),
        np.linalg.det(eye + jacobian),
        1 - abs(np.linalg.det(jacobian)),
    ]
    if len(jacobian) == 2:
        names, values[2] = (
            ["1 - trace + det", "1 + trace + det", "1 - det"],
            1 - np.linalg.det(jacobian),
        )
    values = [0.0 if abs(value) < 1e-12 else float(value) for value in values]
    return [{"condition": f"{n} > 0", "value": v, "holds": v > 0} for n, v in zip(names, values)]


def _equilibrium(one: "xr.Dataset") -> dict[str, Any]:
    report: dict[str, Any] = {"state": _by_state(one, "equilibrium")}
    report |= _picked(
        one, type="equilibrium_type", radius="equilibrium_radius", jacobian="equilibrium_jacobian"
    )
    kind = str(report["type"])
    verdict = "stable" if kind.startswith("stable") else "unstable"
    if kind.startswith("no") and not one.get("equilibrium_radius", 1) > 1.00001:
        verdict = "undetermined"
    if "jacobian" in report:
        jacobian = one.equilibrium_jacobian.values
        report |= {
            "trace": float(np.trace(jacobian)),
            "determinant": float(np.linalg.det(jacobian)),
        }
        report["jury"] = jury(jacobian)
    parts = _picked(one, real="equilibrium_multiplier_real", imag="equilibrium_multiplier_imag")
    report["multipliers"] = [dict(zip(parts, pair)) for pair in zip(*parts.values())]
    if one.get("centre_verdict", 0):
        verdict = plain(one.centre_verdict)
        centre = _picked(one, manifold="centre_manifold", map="centre_map")
        report["centre_manifold"] = centre | {
            "basis": list(zip(*_by_state(one, "centre_basis").values()))
        }
    return report | {"verdict": verdict}
