"""The functions that run a scan from Python."""

import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from jaxhost.engine.progress import observing
from jaxhost.engine.requests import check_not_source, prepare, read_scan
from jaxhost.measures import validate
from jaxhost.measures.summary import overflow_warnings
from jaxhost.spec.scan import Scan
from jaxhost.store.loading import load

PathLike = str | os.PathLike[str]
Table = Mapping[str, Any]


def run(
    path: PathLike,
    out: PathLike | None = None,
    *,
    set: Table | None = None,
    overwrite: bool = False,
    device: str | None = None,
    threads: int | None = None,
    client: Any = None,
    progress: bool = False,
) -> xr.Dataset:
    """Run a scan file, or the scan stored in a result, as `jaxhost run` does.

    `set` replaces values of the scan, as in {"r": 1.2, "run.steps": 500}. The other arguments are
    those of `scan`.
    """
    checked = read_scan(Path(path).expanduser(), set or {})
    if out is not None:
        check_not_source(Path(path).expanduser(), Path(out).expanduser())
    return _execute(checked, out, overwrite, device, threads, client, progress)


def scan(
    model: Any,
    parameters: Table | None = None,
    start: Table | None = None,
    *,
    transient: int | None = None,
    steps: int | None = None,
    measure: str | Sequence[str] | None = None,
    keep: int | None = None,
    max_period: int | None = None,
    precision: str | None = None,
    store: Sequence[str] | None = None,
    equilibria: Table | None = None,
    portrait: Table | None = None,
    bifurcations: Table | None = None,
    basins: Table | None = None,
    title: str = "",
    out: PathLike | None = None,
    overwrite: bool = False,
    device: str | None = None,
    threads: int | None = None,
    client: Any = None,
    progress: bool = False,
) -> xr.Dataset:
    """Scan a map over a grid.

    `model` is a catalogue name, a JAX function, "file.py:function", or a dict like a scan file's
    [model]. In `parameters` and `start` a number is fixed, and a list, an array or
    {"from": ..., "to": ..., "points": ...} is an axis. The arguments up to `title` are the scan
    file's keys and tables, with the same defaults.

    Without `out` the result is held in memory. With it, the result is written there, and an
    interrupted call continues where it stopped. `client` is a `distributed.Client`.
    """
    settings = {"transient": transient, "steps": steps, "measure": measure, "keep": keep}
    settings |= {"max_period": max_period, "precision": precision, "store": store}
    document = {"model": model, "title": title, "parameters": parameters, "start": start}
    document |= {"equilibria": equilibria, "portrait": portrait, "bifurcations": bifurcations}
    document |= {"basins": basins, "run": _given(settings)}
    return _execute(validate(_given(document)), out, overwrite, device, threads, client, progress)


def _given(table: Table) -> dict[str, Any]:
    return {key: value for key, value in table.items() if value is not None}


def _execute(
    scan: Scan,
    out: PathLike | None,
    overwrite: bool,
    device: str | None,
    threads: int | None,
    client: Any,
    progress: bool,
) -> xr.Dataset:
    with observing(progress) as observer:
        execution = prepare(scan, device, threads, client, observer)
        if out is None:
            result = execution.into_memory()
        else:
            execution.into_file(Path(out).expanduser(), overwrite)
            result = load(out)
    for message in overflow_warnings(result):
        warnings.warn(message, stacklevel=3)
    return result
