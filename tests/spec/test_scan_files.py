import re

import numpy as np
import pytest
from support import ROOT, span, typed

import jaxhost
from jaxhost.engine.execution import Observer
from jaxhost.engine.requests import prepare, read_scan
from jaxhost.models.catalogue import CATALOGUE
from jaxhost.spec import files, writing

CLEAN = """# Gümüş
model = "beddington_allee"
[parameters]
m = { from = 0.5, to = 4.0, points = 3 }
r = [1.5, 1.0]
B = 0.1
[start]
x = 0.65
[run]
steps = 10000
measure = ["attractor", "equilibria"]
"""


@pytest.fixture
def read(tmp_path):
    def scan_of(content, **settings):
        (tmp_path / "scan.toml").write_bytes(
            content.encode() if isinstance(content, str) else content
        )
        return read_scan(tmp_path / "scan.toml", settings)

    return scan_of


@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1254")
        ),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("B = ", "B\xa0=\xa0"),
        CLEAN.replace("10000", "1e4"),
        CLEAN.replace("0.1", '" 0.1"').replace("= 3", '= "3"').replace("1.5", '"1.5"'),
        CLEAN.replace("beddington_allee", "Beddington_Allee").replace(
            '"attractor", "equilibria"', '"Equilibria", "ATTRACTOR"'
        ),
        CLEAN.replace("from = 0.5, to = 4.0", "from = 4, to = 0.5"),
    ],
)
def test_files_as_people_save_them(read, content):
    scan = read(content)
    assert {name: list(axis.values) for name, axis in scan.axes.items()} == {
        "m": [0.5, 2.25, 4],
        "r": [1.5, 1],
    }
    assert scan.document == read(CLEAN).document


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("steps", "stepz", "run: .*'stepz'.*Did you mean 'steps'"),
        ("[parameters]", "[paramters]", "Did you mean 'parameters'"),
        ("B = 0.1", "b = 0.1", "Did you mean 'B'"),
        ("points", "pionts", "parameters.m: .*Did you mean 'points'"),
        ("beddington_allee", "bedington_allee", "Did you mean 'beddington_allee'"),
        ('"equilibria"', '"equilibrium"', "run.measure: .*Did you mean 'equilibria'"),
        ("B = 0.1", "B = 0,1", "line 6: .*B = 0,1.*not a comma"),
        ("B = 0.1", 'B = "0,1"', "parameters.B: .*comma"),
        ("[1.5, 1.0]", "[1,5, 2,4]", "line 5: .*decimal commas"),
        ("B = 0.1", "B = nan", "parameters.B: .*not finite"),
        ("B = 0.1", "B = true", "parameters.B: .*not a number"),
        ("B = 0.1", "B = 0.1\nB = 0.2", "line 7"),
        ("points = 3", "points = 0", "parameters.m.points"),
        ("points = 3", "points = 2.5", "parameters.m.points"),
        ("points = 3", "points = 1e12", "parameters.m.points"),
        ("to = 4.0", "to = 0.5", "parameters.m: .*distinct"),
        ("from = 0.5", 'scale = "log", from = 0', "parameters.m: .*above 0"),
        ("[1.5, 1.0]", "[]", "parameters.r"),
        ("[1.5, 1.0]", "[1.5, -1.0]", "parameters.r: -1 is outside"),
        ("x = 0.65", "x = -0.65", "start.x: .*negative"),
        ("x = 0.65", "z = 0.65", "start: .*'z'"),
        ("steps = 10000", "steps = 0", "run.steps"),
        ("steps = 10000", "steps = " + "9" * 9000, "too many digits"),
        ("steps = 10000", "steps = " + "[" * 9000, "nested"),
        ("steps = 10000", "a." * 100_000 + "b = 1", "dotted"),
        ("# Gümüş", "#" * 1_000_001, "larger than"),
        ('"beddington_allee"', "“beddington_allee”", "straight quotes"),
        ('model = "beddington_allee"', "", "model: missing"),
    ],
    ids=lambda text: text[:20],
)
def test_refusals_name_the_key_and_the_remedy(read, old, new, message):
    with pytest.raises(jaxhost.InputError, match=message):
        read(CLEAN.replace(old, new))


def test_a_legacy_code_page_in_a_value_is_not_guessed(read):
    with pytest.raises(jaxhost.InputError, match="UTF-8"):
        read(('title = "Gümüş"\n' + CLEAN).encode("cp1254"))


@pytest.mark.parametrize(
    ("model", "parameters", "options", "message"),
    [
        (typed(x="period*x"), {"period": [1, 2]}, {}, "parameters.period: .*dataset"),
        (typed(x="sample*x"), {"sample": [1, 2]}, {"measure": "orbit"}, "parameters.sample"),
        (typed(x="x", count="x"), {}, {"measure": "equilibria"}, "equilibrium_count"),
        (typed(x="kind*x"), {"kind": [1, 2]}, {"measure": "bifurcations"}, "bifurcation_kind"),
        (typed(x="r*x"), {"r": 1, "x": 2}, {}, "parameters.x"),
        (typed(x="r*x"), {"r": 1, "rr": 2}, {}, "parameters.rr: no equation"),
        (typed(x="r*x"), {}, {}, "model.equations.x: undefined symbol 'r'"),
        (typed(x="x"), {"a/b": 1}, {}, "cannot be a name"),
        (
            typed(x="a+b+c+d+f+g"),
            dict.fromkeys("abcdfg", span(0, 1, 100)),
            {},
            "1,000,000,000,000 cells",
        ),
        ("logistic", {}, {"measure": "portrait"}, "two states"),
        ("logistic", {}, {"measure": "bifurcations"}, "one or two swept"),
        ("logistic", {}, {"measure": "basins"}, "basins.box"),
        ("logistic", {}, {"store": ["lyapunof"]}, "run.store: .*'lyapunov'"),
        ("logistic", {"r": {"at": "fold", "near": 3}}, {}, "no fold point"),
        ("logistic", {}, {"device": "tpu"}, "device"),
        ("logistic", {}, {"threads": 0}, "threads"),
    ],
)
def test_refusals_come_before_anything_is_written(tmp_path, model, parameters, options, message):
    with pytest.raises(jaxhost.InputError, match=message):
        jaxhost.scan(model, parameters, {"x": 0.5}, out=tmp_path / "out.h5", **options)
    assert not list(tmp_path.iterdir())


def test_set(read):
    texts = (
        "m.points=5",
        "r=2",
        "q=[1, 2]",
        "y0={from=1, to=100, points=3, scale='log'}",
        "x=0.1",
        "steps=1e3",
    )
    scan = read(CLEAN, **dict(map(files.parse_setting, texts)))
    assert list(scan.axes) == ["m", "q", "y0"]
    np.testing.assert_allclose(scan.axes["y0"].values, [1, 10, 100])
    assert (scan.cells, scan.parameters["r"], scan.start["x"], scan.run.steps) == (
        30,
        2,
        0.1,
        1000,
    )


@pytest.mark.parametrize("name", CATALOGUE)
def test_a_starter_file_is_valid(read, name):
    assert read(writing.starter(CATALOGUE[name])).cells >= 128


def test_a_scan_written_out_reads_back(read):
    text = '[model]\nequations = { x = "β*x" }\n[parameters]\n"β" = [1e-7, 2]\n[start]\nx = 1'
    document = read('title = "a \\"b\\" \\\\"\n' + text).document
    assert read(writing.as_toml(document)).document == document


@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("scans/**/*.toml")), ids=lambda path: f"{path.parent.name}/{path.stem}"
)
def test_the_projects_scan_files_are_valid_and_commented(path):
    assert prepare(read_scan(path, {}), "cpu", 1, None, Observer()).plan.tiles > 0
    assert re.match(r"# \w", path.read_text(encoding="utf-8"))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b'```toml\nmodel = "logistic"\n```', "line 1.*backticks"),
        (b'# caf\xe9\nmodel = "logistic"\ntitle = "H\xf4te"', "line 3.*UTF-8"),
    ],
)
def test_pasted_and_legacy_text_is_refused_at_its_line(tmp_path, data, message):
    (tmp_path / "scan.toml").write_bytes(data)
    with pytest.raises(jaxhost.InputError, match=message):
        jaxhost.run(tmp_path / "scan.toml")
