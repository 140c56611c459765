"""What the commands write, and the odd files that they are given."""

import csv
import io
import json
import os
import resource
import shutil
import subprocess

import h5py
import numpy as np
import pytest
from support import COMMAND, span, typed

import jaxhost
from jaxhost.store.pieces import Pieces

TITLE = "宿主\u3000寄生 می\u200cشود"
pytestmark = pytest.mark.filterwarnings("ignore:Glyph", "ignore:Matplotlib currently")


def logistic(out, **more):
    parameters = {"λ": span(2, 3.4, 8), "a": [1, 2], "b": [0, 0.01, 0.02]}
    options = {
        "measure": ["attractor", "equilibria", "spectrum"],
        "title": TITLE,
        "out": out,
        **more,
    }
    return jaxhost.scan(typed(x="λ*x*(1 - x/a) + b"), parameters, {"x": 0.3}, **options)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    out = tmp_path_factory.mktemp("files") / "out.h5"
    logistic(out).close()
    return out


@pytest.mark.parametrize("arguments", [("plot", "old.png", "--dpi", 20), ("export", "old.csv")])
def test_a_full_disk_leaves_the_old_file(path, tmp_path, arguments):
    name, out, *more = arguments
    (tmp_path / out).write_text("old")
    line = [*COMMAND, name, path, "-o", out, *map(str, more)]
    process = subprocess.Popen(line, cwd=tmp_path, stderr=subprocess.PIPE, text=True)
    resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (500, 500))
    message = process.communicate(timeout=200)[1]
    assert process.returncode == 1 and f"({out})" in message and "Traceback" not in message
    assert [(one.name, one.read_text()) for one in tmp_path.iterdir()] == [(out, "old")]


def test_a_full_standard_output_is_a_failure(path):
    with open("/dev/full", "w") as full:
        done = subprocess.run([*COMMAND, "info", path], stdout=full, stderr=subprocess.PIPE)
    assert done.returncode == 1 and done.stderr.count(b"No space left") == 1


def test_an_output_is_written_through_its_link(inline, path, tmp_path):
    (tmp_path / "link.csv").symlink_to("tables/real.csv")
    assert inline("export", path, "-o", tmp_path / "link.csv")[0] == 0
    assert (tmp_path / "link.csv").is_symlink()
    assert (tmp_path / "tables/real.csv").read_text(encoding="utf-8").startswith("λ,a,b,")


def test_a_figure_never_replaces_its_result(inline, path, tmp_path):
    misnamed = shutil.copy(path, tmp_path / "result.png")
    assert inline("plot", misnamed)[0] == 2 and misnamed.read_bytes() == path.read_bytes()


def test_names_and_titles_survive_a_narrow_code_page(path):
    def output(*arguments):
        narrow = os.environ | {"PYTHONIOENCODING": "cp1252"}
        return subprocess.check_output([*COMMAND, *arguments, path], env=narrow).decode("utf-8")

    assert output("export").startswith("λ,a,b,")
    assert output("info").splitlines()[0] == TITLE


def test_export_of_an_unfinished_scan(inline, tmp_path, monkeypatch):
    def second_fails(self, manifest, piece, write=Pieces.write):
        if self.indices():
            raise KeyboardInterrupt
        write(self, manifest, piece)

    monkeypatch.setattr(Pieces, "write", second_fails)
    out, axes = tmp_path / "out.h5", {"r": span(1.5, 2.5, 40_000)}
    with pytest.raises(KeyboardInterrupt):
        jaxhost.scan("logistic", axes, transient=200, steps=50, out=out, store=["mean_x"])
    status, table, note = inline("export", out)
    rows = list(csv.DictReader(io.StringIO(table)))
    assert status == 0 and "unfinished" in note and 0 < len(rows) < 40_000
    assert len(rows) == jaxhost.load(out, partial=True).computed.sum()
    assert all(float(row["mean_x"]) == pytest.approx(1 - 1 / float(row["r"])) for row in rows)


COPIES = {
    "slice": lambda result: result.sel(a=1),
    "line": lambda result: result.sel(a=1, b=0),
    "cell": lambda result: result.sel(a=1, b=0, λ=2),
    "first exponent": lambda result: result.isel(exponent=0),
    "one equilibrium": lambda result: result.sel(a=1, b=0, λ=2).isel(equilibrium=1),
    "masked with a table": lambda result: result.assign(
        bifurcation_kind=("bifurcation", [1, 2])
    ).where(result.λ > 3),
    "dropped": lambda result: result.sel(a=1, drop=True),
    "averaged": lambda result: result[["lyapunov"]].mean("a", keep_attrs=True),
    "transposed": lambda result: result.transpose(),
    "masked": lambda result: result.where(result.period == 1),
    "extended": lambda result: result.assign(
        cyclic=result.attractor == 2, note="text", far_count=-(10**12) * result.period.astype(int)
    ),
}


@pytest.mark.parametrize(
    ("kind", "engine"), [*((kind, "netcdf4") for kind in COPIES), ("slice", "h5netcdf")]
)
def test_a_copy_saved_by_xarray_is_still_a_result(inline, path, tmp_path, kind, engine):
    copy = tmp_path / "copy.nc"
    COPIES[kind](jaxhost.load(path)).to_netcdf(copy, engine=engine)
    for arguments in ["plot", "--dpi", 20], ["export"], ["info"], ["info", "--json"]:
        status, output, message = inline(*arguments, copy)
        assert status == 0, message
    if kind == "slice":
        assert json.loads(output)["fixed"]["a"] == 1
        assert "a\xa0=\xa01" in jaxhost.plot.figure(jaxhost.load(copy)).get_suptitle()
    if kind == "extended":
        legend = jaxhost.plot.figure(jaxhost.load(copy), "cyclic").axes[0].get_legend()
        assert [text.get_text() for text in legend.texts] == ["no", "yes"]


def test_a_derived_variable_is_drawn_under_its_own_name(path):
    result = jaxhost.load(path)
    result["horizon"] = (1 / result.lyapunov).assign_attrs(result.lyapunov.attrs)
    assert jaxhost.plot.figure(result, "horizon").axes[0].get_title("left") == "Horizon"


def test_a_renamed_axis_is_refused_by_name(path):
    with pytest.raises(jaxhost.InputError, match="no axis named growth"):
        jaxhost.plot.figure(jaxhost.load(path).rename(λ="growth"))


def test_a_transposed_copy_is_drawn_the_same(path):
    images = [
        jaxhost.plot.figure(result, "lyapunov").axes[0].images[0].get_array()
        for result in (jaxhost.load(path), jaxhost.load(path).transpose())
    ]
    np.testing.assert_array_equal(*images, strict=True)


@pytest.mark.parametrize(
    "value", [None, 17, "17", "{}", "[" * 5000, [1, 2]], ids=lambda v: str(v)[:6]
)
def test_a_foreign_attribute_is_never_a_traceback(inline, path, tmp_path, value):
    for key in "format_version", "scan", "states", "state_meanings", "positive", "model", "title":
        odd = shutil.copy(path, tmp_path / f"{key}.h5")
        with h5py.File(odd, "r+") as file:
            del file.attrs[key]
            if value is not None:
                file.attrs[key] = value
        status, _, message = inline("info", odd)
        assert status == 2 or key not in ("format_version", "scan", "states")
        assert status == 0 or (status == 2 and message.startswith("Error: "))


@pytest.mark.parametrize("name", ["info", "plot", "export", "run", "explore"])
def test_a_foreign_file_is_refused_by_every_command(inline, tmp_path, name):
    with h5py.File(tmp_path / "foreign.h5", "w") as file:
        file.attrs.update(format_version=1, scan=17)
    status, _, message = inline(name, tmp_path / "foreign.h5")
    assert status == 2 and "not a jaxhost result" in message


def test_a_damaged_chunk_is_named_as_damage(inline, path, tmp_path):
    with h5py.File(path) as file:
        at = file["lyapunov"].id.get_chunk_info(0).byte_offset
    data = bytearray(path.read_bytes())
    data[at + 20] ^= 255
    (tmp_path / "hit.h5").write_bytes(data)
    status, _, message = inline("info", tmp_path / "hit.h5")
    assert status == 2 and "damaged" in message
