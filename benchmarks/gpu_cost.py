"""Count what workload A would ask of an A100. These are counts, never timings.

The scan really runs, on the CPU, through the GPU's driver, which notes every call and counts the
turns of every loop. Each kernel is then compiled for an A100, at each size at which it was called.
Bytes are the operands and results of each launch, with no credit for caches.
"""

import argparse
import os
import sys
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from functools import partial
from typing import ClassVar

os.environ["JAX_PLATFORMS"] = "cpu"

import hlo
import jax
import jax.numpy as jnp
import numpy as np
from workloads import START, STEPS, TRANSIENT, WORKLOADS

from jaxhost.engine.hardware import Hardware, gpu_tile
from jaxhost.engine.plan import make_plan
from jaxhost.engine.yardstick import plain_exponent
from jaxhost.kernels.lanes import our_settings
from jaxhost.kernels.xla.driver import Vmapped
from jaxhost.kernels.xla.scalars import InScalars
from jaxhost.measures import validate
from jaxhost.models.catalogue import lookup

WORKLOAD = WORKLOADS["A"]
FLOORS = {"launches": 8_000, "memory": 100e9, "bus": 0.3e9}  # for `attractor`
PLAIN_STARTS, PLAIN_ITERATIONS = 32, 20
CPU = jax.devices("cpu")[0]


class Labelled(InScalars):
    """Numbers the loops and branches. On the CPU it counts their turns; for the A100 it unrolls."""

    compiling = False
    turns: ClassVar = Counter()

    def replay(self, *arguments):
        self.unrolls, self.places = Labelled.compiling, 0
        return super().replay(*arguments)

    def counted(self, key, work):
        def counting(*arguments):
            if not Labelled.compiling:
                jax.debug.callback(partial(Labelled.turns.update, [key]))
            return work(*arguments)

        return counting

    def loop(self, going, step, carry):
        if self.block_length:
            return super().loop(going, step, carry)
        self.places += 1
        with jax.named_scope(f"place{self.places}"):
            return super().loop(going, self.counted(self.places, step), carry)

    def branch(self, which, cases):
        self.places += 1
        counted = [self.counted((self.places, number), case) for number, case in enumerate(cases)]
        with jax.named_scope(f"place{self.places}"):
            return super().branch(which, counted)


def described(x):
    return jax.ShapeDtypeStruct(np.shape(x), x.dtype if hasattr(x, "dtype") else type(x))


@dataclass(frozen=True, kw_only=True)
class Watched(Vmapped):
    kernels: defaultdict = field(default_factory=lambda: defaultdict(Counter))
    bus: Counter = field(default_factory=Counter)

    def in_scalars(self):
        return Labelled(unrolls=False)

    def carry(self, record):
        self.bus["bytes"] += sum(np.asarray(x).nbytes for x in jax.tree.leaves(record))

    def launch(self, jitted, *arguments):
        leaves, structure = jax.tree.flatten(arguments)
        self.carry([x for x in leaves if not isinstance(x, jax.Array)])
        counts = self.kernels[jitted, structure, tuple(map(described, leaves))]
        Labelled.turns.clear()
        result = jax.block_until_ready(super().launch(jitted, *arguments))
        jax.effects_barrier()
        counts.update(Labelled.turns + Counter(calls=1))
        return result

    def upload(self, record):
        self.carry(record)
        return super().upload(record)

    def download(self, record):
        self.carry(record)
        self.bus["waits"] += 1
        return super().download(record)


def of_jaxhost(measure, points, verbose):
    driver = Watched(device=CPU, as_gpu=True)
    run = {"transient": TRANSIENT, "steps": STEPS, "measure": measure}
    document = {"model": WORKLOAD.model, "parameters": WORKLOAD.parameters(points), "run": run}
    hardware = Hardware(drivers=(driver,), description="A100", tile_cells=gpu_tile(30 * 10**9))
    plan = make_plan(validate(document | {"start": dict(zip("xy", START))}), hardware)
    for index in range(plan.tiles):
        plan.compute(driver, index)
    total, Labelled.compiling = Counter(waits=driver.bus["waits"]), True
    by_stage = defaultdict(Counter)
    for (jitted, structure, leaves), turns in driver.kernels.items():
        options = {"donate_argnums": 0} if jitted.__name__ == "_scattered" else {}
        with our_settings(CPU):
            # A new function, so that it is traced again.
            text = hlo.for_a100(partial(jitted.__wrapped__), structure.unflatten(leaves), **options)
        cost = hlo.Module(text).cost(turns, times=turns["calls"])
        by_stage[jitted.__name__] += cost + Counter(compiled=1)
        total += cost
    Labelled.compiling = False
    for name, cost in by_stage.items() if verbose else ():
        print(name, dict(cost), file=sys.stderr)
    return total + Counter(bus=driver.bus["bytes"])


def plain_roots(swept):
    """Newton's method from fixed starts, with nothing merged or classified."""
    function = lookup(WORKLOAD.model).function

    def residual(state):
        return jnp.stack(function(*state, **WORKLOAD.fixed, **swept)) - state

    def improve(_, state):
        (a, b), (c, d) = jax.jacfwd(residual)(state)
        f, g = residual(state)
        return state - jnp.stack([f * d - b * g, a * g - c * f]) / (a * d - b * c)

    starts = 10 ** np.random.default_rng(0).uniform(-3, 1, (PLAIN_STARTS, 2))
    return jax.vmap(partial(jax.lax.fori_loop, 0, PLAIN_ITERATIONS, improve))(starts)


def of_plain_vmap(measure, points):
    model = lookup(WORKLOAD.model).function
    one = (
        plain_roots
        if measure == "equilibria"
        else plain_exponent(model, START, WORKLOAD.fixed, TRANSIENT, STEPS)
    )
    columns = dict.fromkeys(WORKLOAD.axes, jax.ShapeDtypeStruct((points**2,), np.float64))
    with our_settings(CPU):
        cost = hlo.Module(hlo.for_a100(jax.vmap(one), [columns])).cost({})
        carried = jax.tree.leaves([columns, jax.eval_shape(jax.vmap(one), columns)])
    return cost + Counter(waits=1, bus=sum(x.size * x.dtype.itemsize for x in carried))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measures", nargs="*", default=["attractor", "equilibria"])
    parser.add_argument("--verbose", action="store_true", help="list each stage's counts")
    options, missed = parser.parse_args(), []
    print(f"JAX {jax.__version__}, {WORKLOAD.points} x {WORKLOAD.points} cells\n")
    print("| measure | | launches | device memory, GB | over the bus, GB | waits for the device |")
    print("| --- | --- | ---: | ---: | ---: | ---: |")
    for measure in options.measures:
        theirs = of_plain_vmap(measure, WORKLOAD.points)
        ours = of_jaxhost(measure, WORKLOAD.points, options.verbose)
        for name, cost in ("jaxhost", ours), ("plain `jit(vmap)`", theirs):
            counts = f"{cost['launches']:,} | {cost['memory'] / 1e9:.0f} | {cost['bus'] / 1e9:.2f}"
            print(f"| `{measure}` | {name} | {counts} | {cost['waits']:,} |", flush=True)
        if measure == "attractor":
            missed = [name for name, floor in FLOORS.items() if ours[name] > floor]
    if missed:
        sys.exit(f"Past the floor: {', '.join(missed)}. The floors are {FLOORS}.")


if __name__ == "__main__":
    main()
