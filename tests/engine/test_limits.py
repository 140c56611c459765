"""Control groups, as the kernel documents their files, and real limits on a process."""

import subprocess
import sys
from types import SimpleNamespace

import pytest
from support import span

import jaxhost
from jaxhost.engine import limits

GB = 2**30
V2 = "30 25 0:26 {root} {mount} rw shared:4 - cgroup2 cgroup2 rw\n"
V1 = "".join(
    f"31 25 0:27 {{root}} {{mount}}/{name} rw - cgroup cgroup rw,{name}\n"
    for name in ("cpu,cpuacct", "memory")
)


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """64 cores and 1000 GB, and a process that holds 1 GB."""
    monkeypatch.setattr(limits, "PROCESS", tmp_path)
    sysconf = {"SC_PHYS_PAGES": 1000, "SC_PAGE_SIZE": GB}.get
    system = SimpleNamespace(sched_getaffinity=lambda _: range(64), sysconf=sysconf)
    monkeypatch.setattr(limits, "os", system)

    def confine(mounts, groups, files, root="/"):
        (tmp_path / "mountinfo").write_text(mounts.format(root=root, mount=tmp_path / "fs"))
        (tmp_path / "cgroup").write_text(groups)
        (tmp_path / "status").write_text("RssAnon:\t 1048576 kB\n")
        for name, text in files.items():
            (tmp_path / "fs" / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / "fs" / name).write_text(f"{text}\n")
        return limits.usable_cores(), limits.free_memory() / GB

    return confine


def test_a_limit_on_a_group_above_holds(machine):
    files = {"job/cpu.max": "250000 100000", "job/memory.max": 9 * GB}
    files |= {"job/step/cpu.max": "max 100000", "job/step/memory.max": "max"}
    assert machine(V2, "0::/job/step\n", files) == (3, 8)


def test_the_older_groups_inside_a_container(machine):
    files = {"cpu,cpuacct/cpu.cfs_quota_us": 50_000, "cpu,cpuacct/cpu.cfs_period_us": 100_000}
    files["memory/memory.limit_in_bytes"] = 5 * GB
    groups = "4:memory:/docker/abc\n1:cpu,cpuacct:/docker/abc\n"
    assert machine(V1, groups, files, root="/docker/abc") == (1, 4)


def test_no_limit(machine):
    files = {"cpu,cpuacct/cpu.cfs_quota_us": -1, "cpu,cpuacct/cpu.cfs_period_us": 100_000}
    files["memory/memory.limit_in_bytes"] = 2**63 - 4096
    assert machine(V1, "4:memory:/\n1:cpu,cpuacct:/\n", files) == (64, pytest.approx(700))


def test_little_memory_or_few_tasks_mean_few_threads(machine):
    assert machine(V2, "0::/\n", {"pids.max": 100, "pids.current": 80})[0] == 4
    assert machine(V2, "0::/\n", {"pids.max": "max", "memory.max": 2 * GB})[0] == 4


def test_a_scan_in_memory_is_refused_beyond_the_groups_limit(machine):
    machine(V2, "0::/\n", {"memory.max": 2 * GB})
    with pytest.raises(jaxhost.InputError, match="Name a file"):
        jaxhost.scan("henon", {"a": span(0, 1, 5000), "b": span(0, 1, 5000)})


UNDER_ULIMIT = """
import re, resource, pytest, jaxhost
jaxhost.scan("logistic", steps=10, measure="orbit")
axes = {name: {"from": 0, "to": 1, "points": 4000} for name in "ab"}
for kind, name in (resource.RLIMIT_DATA, "VmData"), (resource.RLIMIT_AS, "VmSize"):
    used = 1024 * int(re.search(name + r":\\s+(\\d+)", open("/proc/self/status").read())[1])
    before = resource.getrlimit(kind)
    resource.setrlimit(kind, (used + 600 * 2**20, before[1]))
    with pytest.raises(jaxhost.InputError, match="Name a file"):
        jaxhost.scan("henon", axes)
    small = jaxhost.scan("logistic", {"r": [2, 3]}, measure="orbit")
    assert float(small.orbit_x[0, 0]) == pytest.approx(0.5)
    used = 1024 * int(re.search(name + r":\\s+(\\d+)", open("/proc/self/status").read())[1])
    resource.setrlimit(kind, (used + 30 * 2**20, before[1]))
    with pytest.raises(jaxhost.InputError, match="too little to compile"):
        jaxhost.scan("ricker")
    resource.setrlimit(kind, before)
"""


def test_a_scan_in_memory_under_ulimit():
    subprocess.run([sys.executable, "-c", UNDER_ULIMIT], check=True, timeout=200)


ON_THE_SECOND_DEVICE = """
import jax, jax.numpy as jnp, jaxhost
from jax.scipy.special import gammaln
jax.config.update("jax_num_cpu_devices", 2)
seen = set()

def step(x, r):
    with jax.ensure_compile_time_eval():
        seen.update(device.id for device in jnp.ones(1).devices())
    return r * gammaln(x + 2)

jaxhost.scan(step, {"r": [1, 2]}, {"x": 1}, device="cpu:1", measure="orbit", keep=3)
assert seen == {1}, seen
"""


def test_a_model_is_traced_on_the_chosen_device():
    subprocess.run([sys.executable, "-c", ON_THE_SECOND_DEVICE], check=True, timeout=200)
