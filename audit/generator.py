"""A seeded scan of a model put together from `parts`. The same seed gives the same scan."""

import random
import re
from dataclasses import dataclass
from typing import Any

from audit.parts import ALLEE, ESCAPE, GROWTH, HARVEST, MATING, Draft

GRID = (3, 2)
UNITS = (1e-6, 0.013, 250, 4e4, 7e8)
HEAD_COUNTS = (30, 200, 1000)  # carrying capacities of whole-number models
PERIODS = (2, 3, 4, 12)
RUNS = ((2000, 2000), (2000, 1000), (1501, 1000))  # transient and steps

_FUNCTION = """\
from jax.numpy import cos, exp, floor, log, pi, round
from jax.numpy import maximum as max
from jax.numpy import minimum as min

import jaxhost


@jaxhost.model(positive=True, **{environment})
def generated({arguments}):
    return {results}
"""


@dataclass(frozen=True, kw_only=True)
class Case:
    seed: int
    features: list[str]
    arguments: dict[str, Any]  # of `jaxhost.scan`
    as_function: bool

    @property
    def source(self) -> str:
        """The same model as a Python file, whose function is `generated`."""
        model = dict(self.arguments["model"])
        equations = model.pop("equations")
        del model["positive"]
        results = ", ".join(equations.values()).replace("^", "**")
        earlier = dict.fromkeys(re.findall(r"\w+\[t-\d\]", results))
        delays = {f"earlier{index}": text for index, text in enumerate(earlier)}
        for name, text in delays.items():
            results = results.replace(text, name)
        supplied = [*model.get("time", ""), *model.get("noise", {}), *delays]
        return _FUNCTION.format(
            environment=model | {"delays": delays},
            arguments=", ".join([*equations, *supplied, *self.arguments["parameters"]]),
            results=results,
        )


class _Community:
    """A host, and up to two parasitoids."""

    def __init__(self, draft: Draft) -> None:
        self.draft, self.environment = draft, {}
        self.is_whole = draft.has("rounding", 0.1)
        self.unit = draft.draw.choice(HEAD_COUNTS) if self.is_whole else 1
        if not self.is_whole and draft.has("odd units", 0.3):
            self.unit = draft.draw.choice(UNITS)
        self.equations: dict[str, str] = {}
        self._add_host()
        if self.is_whole:
            rule = draft.draw.choice(["round", "floor"])
            self.equations = {name: f"{rule}({text})" for name, text in self.equations.items()}

    def _density(self, number: str) -> str:
        return number if self.unit == 1 else f"{number}/{self.unit}"

    def _add_host(self) -> None:
        draft = self.draft
        has_sexes = draft.draw.random() < 0.12
        adults = "(F + M)" if has_sexes else "H"
        crowd = adults
        if not has_sexes and draft.has("delay", 0.12):
            crowd = f"H[t-{draft.draw.choice([1, 1, 2, 3])}]"
        parents = draft.one_of(MATING, "F", "M") if has_sexes else "H"
        young = f"{parents}*{draft.one_of(GROWTH, self._density(crowd))}{self._weather()}"
        if draft.draw.random() < 0.25:
            young += f"*{draft.one_of(ALLEE, self._density(adults))}"
        young += self._add_parasitoids(adults)
        if draft.draw.random() < 0.15:
            young = draft.one_of(HARVEST, young, str(self.unit))
        if draft.has("immigration", 0.12):
            young = f"{young} + {draft.parameter('I', 0.005, 0.4, 0)}*{self.unit}"
        if has_sexes:
            female = draft.parameter("f", 0.3, 0.7)
            host = {
                "F": f"{female}*({young}) + {self._survival()}*F",
                "M": f"(1 - {female})*({young}) + {self._survival()}*M",
            }
        elif draft.has("host stages", 0.2):
            matures = draft.parameter("v", 0.3, 0.95, 1)
            host = {"J": young, "H": f"{matures}*J + {self._survival()}*H"}
        else:
            host = {"H": young}
        self.equations = host | self.equations

    def _survival(self) -> str:
        return self.draft.parameter("s", 0.05, 0.8, 0)

    def _weather(self) -> str:
        draft, factor = self.draft, ""
        if draft.has("seasons", 0.15):
            period = draft.draw.choice(PERIODS)
            self.environment |= {"time": "t", "period": period}
            factor += f"*(1 + {draft.parameter('A', 0.05, 0.7, 0)}*cos(2*pi*t/{period}))"
        if draft.has("noise", 0.15):
            self.environment["noise"] = {"w": "normal"}
            factor += f"*exp({draft.parameter('sigma', 0.02, 0.4, 0)}*w)"
        return factor

    def _add_parasitoids(self, hosts: str) -> str:
        """The factors by which they reduce the host's young. The second attacks the survivors."""
        draft, escaped = self.draft, ""
        if not draft.has("parasitoid", 0.8):
            return escaped
        for name in ["P", "Q"] if draft.has("second parasitoid", 0.15) else ["P"]:
            escape = draft.one_of(ESCAPE, self._density(hosts), self._density(name))
            young = f"{draft.parameter('c', 0.5, 3, 1, 2)}*{hosts}{escaped}*(1 - {escape})"
            if name == "P" and draft.has("parasitoid stages", 0.12):
                self.equations["L"] = young
                young = f"{draft.parameter('v', 0.4, 0.95, 1)}*L + {self._survival()}*P"
            self.equations[name] = young
            escaped += f"*{escape}"
        return escaped

    def start(self) -> dict[str, float]:
        draw = self.draft.draw
        start = {
            name: float(f"{draw.uniform(0.1, 0.9):.2g}") * self.unit for name in self.equations
        }
        if len(start) > 1 and self.draft.has("a state starts at 0", 0.12):
            start[draw.choice(list(start))] = 0
        return {name: round(value) if self.is_whole else value for name, value in start.items()}


def _parameters(draft: Draft) -> dict[str, float | list[float]]:
    draw = draft.draw
    values: dict[str, Any] = {name: span.drawn(draw) for name, span in draft.ranges.items()}
    for name, count in zip(draw.sample(list(values), min(len(values), len(GRID))), GRID):
        axis: set[float] = set()
        while len(axis) < count:
            axis.add(draft.ranges[name].drawn(draw))
        values[name] = sorted(axis)
    return values


def generated(seed: int) -> Case:
    draft = Draft(random.Random(seed))
    community = _Community(draft)
    measures = ["attractor", "persistence"]
    if "noise" not in community.environment:
        measures.append("equilibria")
    if draft.has("spectrum", 0.3):
        measures.append("spectrum")
    transient, steps = draft.draw.choice(RUNS)
    arguments = {
        "model": {"positive": True, **community.environment, "equations": community.equations},
        "parameters": _parameters(draft),
        "start": community.start(),
        "measure": measures,
        "transient": transient,
        "steps": steps,
        "persistence": {"replicates": 8, "threshold": 1e-6 * community.unit},
    }
    if community.is_whole and "equilibria" in measures:  # whole numbers rest in clusters
        arguments["equilibria"] = {"capacity": 48}
    as_function = draft.has("a Python function", 0.1)
    return Case(seed=seed, features=draft.features, arguments=arguments, as_function=as_function)
