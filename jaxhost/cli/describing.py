"""Summaries and models as text."""

import json
import math
import textwrap
from collections.abc import Iterator, Mapping
from itertools import groupby
from typing import Any

from jaxhost.models.model import Model


def as_json(summary: Any) -> str:
    """Strict JSON: NaN becomes null, and the infinities become the strings "inf" and "-inf"."""

    def strict(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {key: strict(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [strict(item) for item in value]
        if isinstance(value, float) and not math.isfinite(value):
            return None if math.isnan(value) else str(value)
        return value

    return json.dumps(strict(summary), indent=2)


def _words(name: str) -> str:
    return (
        name.replace("_", " ")
        .replace("neimark sacker", "Neimark-Sacker")
        .replace("1 ", "1:")
        .replace("non ", "non-")
    )


def _number(value: Any, digits: int = 7) -> str:
    if isinstance(value, list | tuple):
        return "[" + ", ".join(_number(item, digits) for item in value) + "]"
    return (
        _words(value)
        if isinstance(value, str)
        else f"{value + 0:.{digits}g}".replace("nan", "none")
    )


def _pairs(values: Mapping[str, Any], digits: int = 7) -> str:
    return ", ".join(
        f"{name}{' ' if isinstance(value, str) else ' = '}{_number(value, digits)}"
        for name, value in values.items()
    )


def as_text(summary: Mapping[str, Any]) -> str:
    lines = list(_heading(summary))
    if summary["axes"] and summary["datasets"]:
        lines += [
            "",
            "Datasets",
            *(f"  {k:28} {_dataset(v)}" for k, v in summary["datasets"].items()),
        ]
    for number, equilibrium in enumerate(summary.get("equilibria", ()), 1):
        lines += [
            "",
            f"Equilibrium {number}: {_pairs(equilibrium['state'])}",
            *_equilibrium(equilibrium),
        ]
    if summary.get("equilibria") == []:
        lines += ["", "No equilibrium was found."]
    if "attractor" in summary:
        lines += ["", "Attractor reached"]
        for key, value in summary["attractor"].items():
            lines.append(
                f"  {_words(key):19}{_pairs(value) if isinstance(value, dict) else _number(value)}"
            )
    if "basins" in summary:
        lines += ["", "Attractors found, by share of the starts"]
        for one in summary["basins"]:
            period = f", period {one['period']}" if one.get("period", 0) > 1 else ""
            lines.append(
                f"  {one['fraction']:7.2%}  {_words(one.get('kind', ''))}{period}; mean "
                f"{_pairs(one['mean'])}"
            )
    if "bifurcations" in summary:
        lines += ["", "Bifurcations", *(list(_bifurcations(summary)) or ["  none in this range"])]
    if not summary["axes"]:
        lines += ["", textwrap.fill(f"Datasets: {', '.join(summary['datasets'])}", 100)]
    return "\n".join([*lines, *(f"Warning: {message}" for message in summary["warnings"])])


def _heading(summary: Mapping[str, Any]) -> Iterator[str]:
    scan, run = summary["scan"], summary["scan"]["run"]
    if summary["title"]:
        yield summary["title"]
    yield f"Model       {summary['model']}"
    yield from (f"            {line}" for line in summary["equations"].splitlines())
    for label, table in ("Parameters", scan["parameters"]), ("Start", scan["start"]):
        if fixed := {name: value for name, value in table.items() if isinstance(value, float)}:
            yield f"{label:12}{_pairs(fixed, 11)}"
    for name, axis in summary["axes"].items():
        yield (
            f"Axis        {name}: {axis['points']:,} points from {axis['from']:g} to {axis['to']:g}"
        )
    yield (
        f"Run         {run['transient']:,} + {run['steps']:,} steps, {run['precision']}: "
        f"{', '.join(run['measure'])}"
    )
    yield (
        f"Made with   jaxhost {summary['versions']['jaxhost']}, JAX {summary['versions']['jax']}, "
        f"on {summary['device']}"
    )
    missing, cells = summary["cells_missing"], summary["cells"]
    unfinished = (
        f", in progress: {missing:,} ({missing / cells:.1%}) missing. Run the same command "
        "to continue."
    )
    yield f"Cells       {cells:,}{'' if summary['complete'] else unfinished}"


def _dataset(described: Mapping[str, Any]) -> str:
    if "counts" not in described:
        return (
            f"{described['min']:.6g} to {described['max']:.6g}"
            if "min" in described
            else "no finite value"
        )
    counts = sorted(described["counts"].items(), key=lambda item: -item[1])
    total = sum(count for _, count in counts)
    shown = ", ".join(f"{name} {100 * count / total:.3g}%" for name, count in counts[:10])
    return shown + (f", and {len(counts) - 10} more" if len(counts) > 10 else "")


def _series(coefficients: list[float]) -> str:
    terms = [f"{c:.8g} u{'' if n == 1 else f'^{n}'}" for n, c in enumerate(coefficients) if c]
    return " + ".join([*terms, "O(u^4)"]).replace("+ -", "- ")


def _equilibrium(one: Mapping[str, Any]) -> Iterator[str]:
    for key in ("jacobian", "trace", "determinant"):
        if key in one:
            yield f"  {key.capitalize():19}{_number(one[key])}"
    values = [complex(m.get("real", 0), m.get("imag", 0)) for m in one["multipliers"]]
    shown = (
        f"{z.real:.7g} {'+-'[z.imag < 0]} {abs(z.imag):.7g}i" if z.imag else _number(z.real)
        for z in values
    )
    yield f"  Multipliers        {', '.join(shown)}"
    if "radius" in one:
        yield f"  Spectral radius    {_number(one['radius'])}"
    for test in one.get("jury", ()):
        yield (
            f"  Jury condition     {test['condition']:21}{'holds' if test['holds'] else 'fails'} "
            f"({test['value']:.7g})"
        )
    if (centre := one.get("centre_manifold", {})).keys() >= {"map", "manifold"} and centre["basis"]:
        q, v = map(_number, centre["basis"])
        yield f"  Centre manifold    point + u q + h(u) v, with q = {q} (to the right), v = {v}"
        yield f"                     h(u) = {_series(centre['manifold'])}"
        yield (
            f"  Reduced map        P(u) = {_series(centre['map'])}, so P''(0) = "
            f"{2 * centre['map'][2]:.8g}"
        )
    verdict = _words(one["verdict"]).replace("semi ", "semi-").replace("from", "from the")
    yield f"  Verdict            {verdict} ({_words(one['type'])})"


def _bifurcations(summary: Mapping[str, Any]) -> Iterator[str]:
    swept = [name for name in summary["axes"] if name in summary["scan"]["parameters"]]
    for curve, group in groupby(summary["bifurcations"], lambda row: row["curve"]):
        rows = list(group)
        if curve >= 0:
            ends = (_pairs({name: row[name] for name in swept}, 6) for row in (rows[0], rows[-1]))
            senses = sorted({row["criticality"] for row in rows} - {"none", "degenerate"})
            sense = f", {' and '.join(senses)}" if senses else ""
            yield (
                f"  curve {curve}: {_name(rows[0])}{sense}, from {' to '.join(ends)} "
                f"({len(rows)} points)"
            )
            continue
        for row in rows:
            place, state = (
                _pairs({k: row[k] for k in names}, digits)
                for names, digits in ((swept, 10), (summary["states"], 7))
            )
            sense = "" if row["criticality"] == "none" else f", {row['criticality']}"
            coefficient = (
                ""
                if math.isnan(row["coefficient"])
                else f"; coefficient {row['coefficient']:.6g}{sense}"
            )
            yield f"  {_name(row)} at {place} ({state}){coefficient}"


def _name(row: Mapping[str, Any]) -> str:
    return _words(row["kind"]) + (f" of a {row['period']}-cycle" if row["period"] > 1 else "")


def model_as_text(model: Model) -> str:
    roles = (f"{name} is the {meaning}" for name, meaning in model.state_meanings.items())
    lines = [f"{model.name}: {model.summary}", ""]
    lines += [f"  {name}' = {text}" for name, text in model.equations.items()]
    lines += ["", f"  {'parameter':11}{'default':9}{'range':7}meaning"]
    lines += [
        f"  {k:11}{v.default:<9g}{v.valid_range:7}{v.meaning}" for k, v in model.parameters.items()
    ]
    lines += ["", f"Start: {'; '.join([_pairs(model.start), *roles])}", f"Source: {model.source}"]
    return "\n".join([*lines, f"To begin: jaxhost models {model.name} --starter > scan.toml"])
