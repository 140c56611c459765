"""A measure with two tables, computed in two rounds of parts."""

import sys
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import jaxhost
from jaxhost.measures import MEASURES
from jaxhost.measures.declaration import Table
from jaxhost.store.layout import Field


@pytest.fixture
def squares(monkeypatch):
    """Round 0 gives 0 to 4, and round 1 their squares. Part 3 of it fails at first."""
    calls = []

    def compute_part(scan, driver, earlier, index):
        calls.append((len(earlier), index))
        if calls[-1] == (1, 3) and calls.count((1, 3)) == 1:
            raise KeyboardInterrupt
        return {"n": earlier[0][index]["n"] ** 2 if earlier else np.array([index])}

    def tabulate(scan, driver, rounds):
        joined = [{"n": np.concatenate([part["n"] for part in parts])} for parts in rounds]
        return dict(zip(("roots", "squares"), joined))

    computing = SimpleNamespace(
        count_parts=lambda scan, earlier: 5 if len(earlier) < 2 else 0,
        compute_part=compute_part,
        tabulate=tabulate,
    )
    tables = tuple(
        Table(group, prefix, lambda scan: [Field("n", "number", "i4")])
        for group, prefix in (("roots", "base"), ("squares", "power"))
    )
    monkeypatch.setitem(sys.modules, "jaxhost.measures.bifurcations.computing", computing)
    monkeypatch.setitem(MEASURES, "bifurcations", replace(MEASURES["bifurcations"], tables=tables))
    return calls


def test_finished_parts_outlive_an_interruption_unless_damaged(squares, tmp_path):
    def scan(**more):
        return jaxhost.scan("logistic", measure="bifurcations", out=tmp_path / "t.h5", **more)

    with pytest.raises(KeyboardInterrupt):
        scan(threads=1)
    with pytest.raises(jaxhost.InputError, match="different scan"):
        scan(steps=5)
    damaged = tmp_path / "t.h5.partial/bifurcations-0-2.part"
    damaged.write_bytes(damaged.read_bytes()[:-1] + b"\x07")
    result = scan(threads=2)
    assert result.base_n.values.tolist() == [0, 1, 2, 3, 4] and result.base_n.dims == ("base",)
    assert result.power_n.values.tolist() == [0, 1, 4, 9, 16]
    assert [squares.count((0, index)) for index in range(5)] == [1, 1, 2, 1, 1]
    assert [path.name for path in tmp_path.iterdir()] == ["t.h5"]
