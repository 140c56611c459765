"""What time, delays and noise add to a step, on one thread: python benchmarks/forcing.py [DEVICE]

The cells are chaotic or noisy, so that they do not retire and all take the same number of steps.
"""

import sys
import time

import jaxhost

CELLS, STEPS, ROUNDS = 2048, 50_000, 3
PARASITOID = "m*x*(1 - exp(-y))"
NOISE = {"noise": {"eps": "normal"}}
CASES: dict[str, tuple[str, dict[str, object]]] = {
    "plain": ("r*(1 - x) - y", {}),
    "seasons": ("r*(1 - x) - y + 0.02*cos(2*pi*t/12)", {"time": "t", "period": 12}),
    "time, no period": ("r*(1 - x) - y + 0.02*cos(t)", {"time": "t"}),
    "a delay": ("r*(1 - x) - y + 0.02*x[t-1]", {}),
    "noise": ("r*(1 - x) - y + 0.02*eps", NOISE),
}


def nanoseconds(exponent: str, keys: dict[str, object], device: str, replicates: int = 0) -> float:
    """For a step of one orbit, at best, once the kernels are compiled."""
    equations = {"x": f"x*exp({exponent})", "y": PARASITOID}
    cells = 32 if replicates else CELLS
    steps = STEPS // 10 if replicates else STEPS
    times = []
    for _ in range(ROUNDS):
        began = time.perf_counter()
        result = jaxhost.scan(
            {"positive": True, "equations": equations, **keys},
            {"r": {"from": 2.85, "to": 2.851, "points": cells}, "m": 4.6},
            {"x": 0.6, "y": 0.4},
            transient=steps // 2,
            steps=steps // 2,
            measure="persistence" if replicates else "attractor",
            persistence={"replicates": replicates or 1, "threshold": 1e-100},
            device=device,
            threads=1,
        )
        times.append(time.perf_counter() - began)
    assert replicates or (result.period > 0).mean() < 0.02, "too many cells retired"
    return 1e9 * min(times) / (cells * steps * (replicates or 1))


if __name__ == "__main__":
    chosen = sys.argv[1] if len(sys.argv) > 1 else "cpu"
    for name, case in CASES.items():
        print(f"attractor, {name:18}{nanoseconds(*case, chosen):6.1f} ns", flush=True)
    for name in ("plain", "noise"):
        print(
            f"persistence, {name:16}{nanoseconds(*CASES[name], chosen, 1024):6.1f} ns", flush=True
        )
