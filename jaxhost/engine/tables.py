"""Compute a scan's tables, in rounds of independent parts."""

from collections.abc import Sequence
from contextlib import closing

from jaxhost.engine.observer import Meter, Observer
from jaxhost.engine.threads import in_threads
from jaxhost.kernels.lanes import Driver
from jaxhost.measures import measures_of
from jaxhost.measures.declaration import Measure, Rounds
from jaxhost.spec.scan import Scan
from jaxhost.store.layout import Arrays, Rows
from jaxhost.store.pieces import Manifest, Pieces

Kept = tuple[Pieces, Manifest]  # where finished parts outlive an interruption


def compute_tables(
    scan: Scan, drivers: Sequence[Driver], observer: Observer, kept: Kept | None = None
) -> list[Rows]:
    tables = []
    for measure in (one for one in measures_of(scan) if one.tables):
        rounds: list[list[Arrays]] = []
        while count := measure.computing.count_parts(scan, rounds):
            rounds.append(_round(measure, scan, rounds, count, drivers, observer, kept))
        groups = measure.computing.tabulate(scan, drivers[0], rounds)
        for table in (one for one in measure.tables if one.columns(scan)):
            columns = [(field, groups[table.group][field.name]) for field in table.columns(scan)]
            tables.append(Rows(group=table.group, prefix=table.prefix, columns=columns))
    return tables


def _round(
    measure: Measure,
    scan: Scan,
    earlier: Rounds,
    count: int,
    drivers: Sequence[Driver],
    observer: Observer,
    kept: Kept | None,
) -> list[Arrays]:
    def name(index: int) -> str:
        return f"{measure.name}-{len(earlier)}-{index}"

    def compute(driver: Driver, index: int) -> tuple[int, Arrays]:
        return index, measure.computing.compute_part(scan, driver, earlier, index)

    parts: dict[int, Arrays] = {}
    if kept:
        pieces, manifest = kept
        found = {index: pieces.read_part(manifest, name(index)) for index in range(count)}
        parts = {index: arrays for index, arrays in found.items() if arrays is not None}
    if parts:
        observer.note(f"Resuming {measure.name}: {len(parts)} of {count} parts are already done.")
    observer.begin(count, len(parts), f"{measure.name}, round {len(earlier) + 1}")
    missing = [index for index in range(count) if index not in parts]
    meter = Meter(observer, lambda index: 1)
    with closing(in_threads(compute, missing, drivers, meter)) as results:
        for index, arrays in results:
            if kept:
                pieces.write_part(manifest, name(index), arrays)
            parts[index] = arrays
            meter.finish(index)
    return [parts[index] for index in range(count)]
