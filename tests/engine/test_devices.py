"""What can be known of the GPU path without a GPU."""

import os
import re
import subprocess
import sys
from dataclasses import replace

import jax
import numpy as np
import pytest
from support import assert_same_bits, command, span

import jaxhost
from jaxhost.engine import hardware
from jaxhost.engine.execution import Execution, Observer
from jaxhost.engine.plan import make_plan
from jaxhost.kernels import lanes
from jaxhost.measures import validate

MEASURES = ["attractor", "equilibria", "spectrum", "rotation", "orbit"]
# Cycles, a circle, a dying parasitoid, and troughs that need the wide arithmetic.
PARAMETERS = {"r": [0.6, 1.5, 2.3, 3, 8], "m": [0.7, 2.5, 3.5]}


def run(shape, precision="float64"):
    settings = {
        "transient": 1001,
        "steps": 1003,
        "keep": 5,
        "measure": MEASURES,
        "precision": precision,
    }
    scan = validate(
        {"model": "beddington", "parameters": PARAMETERS, "start": {"y": 0.4}, "run": settings}
    )
    chosen = hardware.choose(2, "cpu", 1)
    chosen = replace(chosen, drivers=(replace(chosen.drivers[0], shape=shape, batch=1024),))
    return Execution(make_plan(scan, chosen), chosen, Observer()).into_memory()


@pytest.fixture(scope="module")
def as_on_a_gpu():
    """The results in both precisions, and every kernel that was compiled for them."""
    kernels, compiled = {}, lanes.Driver._compiled

    def noting(self, name, build, example):
        kernels[name] = build, [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in example]
        return compiled(self, name, build, example)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lanes.Driver, "_compiled", noting)
        return run("gpu"), run("gpu", "float32"), kernels


def test_the_gpus_loop_shape_gives_the_same_answers(as_on_a_gpu):
    ours, (theirs, single, _) = run("cpu"), as_on_a_gpu
    regular = ours.r.values < 2.5
    for name in ours.data_vars:
        np.testing.assert_allclose(
            theirs[name][regular], ours[name][regular], atol=1e-8, err_msg=name
        )
    np.testing.assert_array_equal(theirs.survives_x, ours.survives_x)
    np.testing.assert_array_equal(single.attractor[regular], ours.attractor[regular])
    assert single.precision == "float32"


def test_every_kernel_lowers_for_cuda_with_fixed_loops(as_on_a_gpu):
    kernels = as_on_a_gpu[2]
    names = {
        "advancing",
        "returning",
        "lapping",
        "stretching",
        "solving",
        "factorising",
        "recorder",
    }
    assert {name[0].__name__ for name in kernels} == names
    assert {name[1].level for name in kernels} == {"float32", "float64", "wide"}
    with jax.enable_x64(True):
        for build, example in kernels.values():
            traced = jax.jit(build())
            text = jax.export.export(traced, platforms=["cuda"])(*example).mlir_module()
            assert "custom_call" not in text  # neither a host callback nor a library call
            # A loop with a fixed trip count is a `scan`; any other is a `while`.
            assert not re.search(r"\b(while|cond)\[", str(traced.trace(*example).jaxpr))


def test_several_devices_give_the_same_result_as_one(job, uninterrupted):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3"}
    used = (
        "from jaxhost.engine.hardware import choose; print(len({d.device for d in "
        "choose(2).drivers}))"
    )
    assert subprocess.check_output([sys.executable, "-c", used], env=environment) == b"3\n"
    assert command(*job.arguments, env=environment).returncode == 0
    assert_same_bits(jaxhost.load(job.out), uninterrupted)


def test_threads_follow_the_cpu_affinity(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {4, 5, 9}, raising=False)
    assert len(hardware.choose(2, "cpu").drivers) == 3
    assert len(hardware.choose(2, "cpu", threads=1).drivers) == 1


def test_a_gpus_batch_follows_its_memory():
    assert (
        hardware.gpu_batch(2**30, 8) < hardware.gpu_batch(2**30, 2) < hardware.gpu_batch(2**34, 2)
    )


def test_a_map_is_compiled_once_whatever_the_grid(monkeypatch):
    jaxhost.scan("henon", {"a": span(0, 1.4, 300)})
    monkeypatch.setattr(lanes, "loop", lambda *_: pytest.fail("compiled again"))
    again = jaxhost.scan(
        "henon", {"b": span(0, 0.3, 90), "a": span(0, 1, 170)}, {"x": 0.1}, steps=777
    )
    assert again.period.max() >= 2


def test_the_users_jax_settings_are_left_alone():
    before = dict(jax.config.values), dict(os.environ)
    jaxhost.scan("logistic")
    assert (dict(jax.config.values), dict(os.environ)) == before
    assert jax.numpy.ones(1).dtype == "float32"
