"""The explorer, driven by Matplotlib's own events on a canvas with no display."""

import os
import resource
import time
import tomllib

import numpy as np
import pytest
from matplotlib.backend_bases import KeyEvent, MouseEvent
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from support import command, span

import jaxhost
from jaxhost.explorer.session import Session
from jaxhost.explorer.window import Explorer
from jaxhost.plot.choice import choose


@pytest.fixture(scope="module")
def result():
    parameters = {"r": span(1, 3, 21), "m": span(0.5, 2.5, 21), "q": [0.3, 0.6, 0.9]}
    return jaxhost.scan("beddington_allee", parameters, measure=["attractor", "equilibria"])


@pytest.fixture
def explorer(result, tmp_path):
    opened = Explorer(
        Session(result), FigureCanvasAgg(Figure((13, 7.6), dpi=40)).figure, tmp_path / "rm"
    )
    yield opened
    opened.close()


def wait_for(explorer, condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline and "Error" not in explorer.status.get_text()
        explorer.tick()
        time.sleep(0.01)


def send(explorer, name, at, **more):
    canvas = explorer.figure.canvas
    canvas.callbacks.process(
        name, MouseEvent(name, canvas, *explorer.map.transData.transform(at), **more)
    )


def test_a_click_shows_the_cell(explorer):
    for name in "button_press_event", "button_release_event":
        send(explorer, name, (1.21, 1.39), button=1)
    wait_for(explorer, explorer.numbers.get_text)
    assert "fixed point, exponent -0.49219" in explorer.numbers.get_text()  # the paper's Figure 11
    assert explorer.series.lines[0].get_ydata()[[0, -1]] == pytest.approx(
        [0.65, 0.793732], abs=1e-6
    )
    assert "saddle" in explorer.phase.get_legend_handles_labels()[1]


def test_a_drag_is_no_click(explorer):
    send(explorer, "button_press_event", (1.2, 1.4), button=1)
    send(explorer, "button_release_event", (2, 2), button=1)
    assert not explorer.place


def test_zooming_rescans_the_window_at_the_screens_resolution(explorer):
    explorer.map.set(xlim=(2.1, 2.3), ylim=(0.6, 0.9))
    wait_for(explorer, lambda: "Rescanned" in explorer.status.get_text())
    shown = explorer.shown
    assert shown.sizes["r"] == int(explorer.map.get_window_extent().width)
    assert explorer.map.get_xlim() == (2.1, 2.3)
    clear = abs(shown.r - 2.1944467914) > 2e-3
    assert (shown.period == 1 + (shown.r > 2.1944467914)).where(clear, True).all()


def test_rescans_go_from_coarse_to_fine_and_stop_when_stale(result):
    limits, pixels = {"r": (-1, 2), "m": (1, 2)}, {"r": 48, "m": 24}
    passes = list(Session(result).rescans(limits, pixels, lambda: False))
    assert [one.sizes["r"] for one in passes] == [6, 16, 48]
    assert passes[0].r[0] == 0  # the model has no negative r
    assert not list(Session(result).rescans(limits, pixels, lambda: True))


def test_controls_choose_the_variable_and_the_slice(explorer, result):
    radio, slider = explorer.controls
    radio.set_active(explorer.session.variables.index("mean_y"))
    slider.set_val(2)
    np.testing.assert_array_equal(explorer.map.images[0].get_array(), result.mean_y.sel(q=0.9).T)


def test_a_key_saves_the_view_as_a_scan_file(explorer, tmp_path):
    send(explorer, "scroll_event", (2, 1.5), step=1)
    for _ in range(2):
        canvas = explorer.figure.canvas
        canvas.callbacks.process("key_press_event", KeyEvent("key_press_event", canvas, "w"))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["rm-view-1.toml", "rm-view-2.toml"]
    assert tomllib.loads((tmp_path / "rm-view-1.toml").read_text())["parameters"]["q"] == 0.6
    again = jaxhost.run(tmp_path / "rm-view-1.toml")
    assert again.r.values[[0, -1]] == pytest.approx([2 - 0.7 * 1.05, 2 + 0.7 * 1.05], abs=0.02)


def test_one_axis_works_too(tmp_path):
    result = jaxhost.scan("logistic", {"r": span(2.8, 4, 61)}, measure=["attractor", "orbit"])
    explorer = Explorer(Session(result), FigureCanvasAgg(Figure(dpi=40)).figure, tmp_path / "line")
    explorer.inspect({"r": 3.2})
    wait_for(explorer, explorer.numbers.get_text)
    explorer.close()
    assert "period 2" in explorer.numbers.get_text()


def test_a_python_model_must_be_named_again():
    def doubling(x, r):
        return r * x

    result = jaxhost.scan(doubling, {"r": [0.2, 0.5]}, {"x": 1})
    with pytest.raises(jaxhost.InputError, match="--model"):
        Session(result)
    assert Session(result, doubling).inspect({"r": 0.25}).settled.lyapunov == pytest.approx(
        np.log(0.25)
    )


def test_with_no_display_it_points_to_plot(tmp_path):
    jaxhost.scan("logistic", {"r": [2, 3]}, out=tmp_path / "out.h5")
    bare = {k: v for k, v in os.environ.items() if k not in ("DISPLAY", "WAYLAND_DISPLAY")}
    done = command("explore", tmp_path / "out.h5", env=bare)
    assert done.returncode == 2
    assert "no display" in done.stderr and "jaxhost plot" in done.stderr


def test_zooming_a_result_that_holds_only_bifurcations():
    """The logistic map with capacity k flips at r = 3, whatever k is."""
    model = {"equations": {"x": "r*x*(1 - x/k)"}}
    axes = {"r": span(2, 3.3, 5), "k": span(1, 2, 5)}
    session = Session(jaxhost.scan(model, axes, measure="bifurcations"))
    window = {"r": (2.9, 3.1), "k": (3, 4)}
    (zoomed,) = session.rescans(window, {"r": 40, "k": 40}, lambda: False)
    assert choose(zoomed, [session.variable]).panels and zoomed.bifurcation_k.min() > 2.9
    np.testing.assert_allclose(zoomed.bifurcation_r, 3)


def test_a_view_that_cannot_be_written_leaves_no_file(result, tmp_path):
    session, before = Session(result), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (50, before[1]))
    try:
        with pytest.raises(OSError):
            session.save({"r": (1, 2), "m": (1, 2)}, tmp_path / "rm")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert list(tmp_path.iterdir()) == []
