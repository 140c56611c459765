"""What is allowed but seldom meant, and which uses of the time fit a period."""

import tomllib

import pytest
from support import ROOT, typed

import jaxhost
from jaxhost.measures import validate
from jaxhost.spec.writing import as_toml


@pytest.mark.parametrize(
    ("tables", "ignored"),
    [
        ({"persistence": {}}, ["[persistence]"]),
        ({"persistence": {"replicates": 256}}, ["persistence.replicates"]),
        ({"equilibria": {"certify": True}}, ["equilibria.certify"]),
        (
            {"bifurcations": {"max_period": 1}, "run": {"keep": 9}},
            ["bifurcations.max_period", "run.keep"],
        ),
        ({"equilibria": {"effort": 2}, "run": {"measure": "portrait"}}, []),
        ({"cycles": {"effort": 2}, "run": {"measure": "cycles"}}, []),
    ],
)
def test_an_option_that_nothing_reads_gets_a_warning(tables, ignored):
    scan = validate({"model": "beddington", **tables})
    assert [text.partition(":")[0] for text in scan.warnings] == ignored


def test_a_scan_that_is_written_out_in_full_gets_none():
    document = validate({"model": "beddington"}).document
    assert not validate(document).warnings + validate(tomllib.loads(as_toml(document))).warnings


def test_the_gallery_gets_none():
    for path in (ROOT / "scans").rglob("*.toml"):
        assert not validate(tomllib.loads(path.read_text(encoding="utf-8"))).warnings, path


def test_python_gets_each_warning_once_and_at_its_own_line(capfd):
    with pytest.warns(UserWarning) as caught:
        jaxhost.scan("logistic", {"r": [3, 4.5]}, {"x": 0.5}, persistence={}, progress=True)
    assert [one.filename for one in caught] == [__file__] * 2
    assert "[persistence]: ignored" in str(caught[0].message)
    # 0.5 goes to 1.125, and that to 4.5*1.125*(1 - 1.125).
    assert "x goes negative (-0.633 at step 2 with r = 4.5)" in str(caught[1].message)
    assert "ignored" not in capfd.readouterr().err


@pytest.mark.parametrize("measure", ["attractor", "orbit"])
def test_the_state_that_goes_negative_is_named(measure):
    model = typed(True, N="N*exp(1 + v - N)", v="v/2 + w/10") | {"noise": {"w": "normal"}}
    with pytest.warns(UserWarning, match="^v goes negative.*positive = false"):
        jaxhost.scan(model, start={"N": 1, "v": 1}, measure=measure)


def seasonal(growth, period, **parameters):
    model = typed(N=f"N*exp({growth} - N)") | {"time": "t", "period": period}
    return validate({"model": model, "parameters": parameters, "start": {"N": 0.5}})


@pytest.mark.parametrize(
    "growth",
    ["ifelse(t == 0, 2, -0.2)", "(t >= 6 && t < 12)", "heaviside(t - 3)", "(floor(t/3) == 1)"],
)
def test_a_comparison_picks_a_season(growth):
    assert seasonal(growth, 12).map.period == 12


def test_the_length_of_a_season_may_be_swept():
    assert seasonal("(t < T)", 12, T=list(range(13))).map.period == 12


@pytest.mark.parametrize(
    "growth",
    ["(t == 12)", "(t < 20)", "(mod(t, 5) == 0)", "(cos(2*pi*t/14) > 0)", "(t == 0) + t/100"],
)
def test_a_period_that_does_not_fit_is_still_refused(growth):
    with pytest.raises(jaxhost.InputError, match=r"does not repeat.*0 to 11"):
        seasonal(growth, 12)
