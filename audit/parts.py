"""The parts from which ecologists build a model. Each gives a formula, and declares what it uses.

Densities arrive in units of the host's carrying capacity.
"""

import random
from collections.abc import Callable
from dataclasses import dataclass, field

EXACT_SHARE = 0.3  # of the values that can be, which are exactly 0, 1 or 2


@dataclass(frozen=True)
class Range:
    low: float
    high: float
    exact: tuple[float, ...]  # values at which a term drops out, or changes its kind

    def drawn(self, draw: random.Random) -> float:
        if self.exact and draw.random() < EXACT_SHARE:
            return float(draw.choice(self.exact))
        return float(f"{draw.uniform(self.low, self.high):.3g}")


@dataclass
class Draft:
    draw: random.Random
    ranges: dict[str, Range] = field(default_factory=dict)
    features: list[str] = field(default_factory=list)

    def parameter(self, name: str, low: float, high: float, *exact: float) -> str:
        """A name that is taken gains a number."""
        while name in self.ranges:
            name += "2"
        self.ranges[name] = Range(low, high, exact)
        return name

    def has(self, feature: str, chance: float) -> bool:
        if chosen := self.draw.random() < chance:
            self.features.append(feature)
        return chosen

    def one_of(self, table: dict[str, Callable[..., str]], *densities: str) -> str:
        name = self.draw.choice(list(table))
        self.features.append(name)
        return table[name](self, *densities)


def _unchecked(draft: Draft, n: str) -> str:
    return draft.parameter("R", 0.7, 3, 1, 2)


def _ricker(draft: Draft, n: str) -> str:
    return f"exp({draft.parameter('r', 0.2, 3.6, 0, 1, 2)}*(1 - {n}))"


def _beverton_holt(draft: Draft, n: str) -> str:
    return f"{draft.parameter('R', 0.7, 8, 1, 2)}/(1 + {n})"


def _hassell(draft: Draft, n: str) -> str:
    return f"{draft.parameter('R', 1.2, 40, 2)}*(1 + {n})^-{draft.parameter('b', 0.5, 6, 0, 1, 2)}"


def _maynard_smith(draft: Draft, n: str) -> str:
    return f"{draft.parameter('R', 0.8, 8, 2)}/(1 + ({n})^{draft.parameter('b', 0.5, 6, 0, 1, 2)})"


def _gompertz(draft: Draft, n: str) -> str:
    r, b = draft.parameter("r", 0.1, 1.5, 0, 1), draft.parameter("b", 0.1, 0.9, 0, 1)
    return draft.draw.choice([f"exp({r} - {b}*log({n}))", f"exp({r})*({n})^-{b}"])


def _theta_logistic(draft: Draft, n: str) -> str:
    r, theta = draft.parameter("r", 0.2, 2.4, 1, 2), draft.parameter("theta", 0.3, 2.5, 1, 2)
    return f"exp({r}*(1 - ({n})^{theta}))"


def _hockey_stick(draft: Draft, n: str) -> str:
    return f"min({draft.parameter('R', 0.7, 5, 1, 2)}, 1/({n}))"


# Offspring for each adult.
GROWTH = {
    "no density dependence": _unchecked,
    "Ricker": _ricker,
    "Beverton-Holt": _beverton_holt,
    "Hassell": _hassell,
    "Maynard Smith": _maynard_smith,
    "Gompertz": _gompertz,
    "theta-logistic": _theta_logistic,
    "hockey stick": _hockey_stick,
}


def _mate_finding(draft: Draft, n: str) -> str:
    return f"({n})/({draft.parameter('B', 0.01, 0.3, 0)} + {n})"


def _random_meetings(draft: Draft, n: str) -> str:
    return f"(1 - exp(-{draft.parameter('u', 2, 30, 2)}*{n}))"


def _sigmoid(draft: Draft, n: str) -> str:
    half, power = draft.parameter("B", 0.02, 0.3, 0), draft.parameter("z", 0.4, 3, 0, 1, 2)
    return f"({n})^{power}/({half}^{power} + ({n})^{power})"


def _predator_satiation(draft: Draft, n: str) -> str:
    return f"exp(-{draft.parameter('g', 0.2, 2.5, 0, 1)}/(1 + 10*{n}))"


ALLEE = {
    "Allee: mate finding": _mate_finding,
    "Allee: random meetings": _random_meetings,
    "Allee: sigmoid": _sigmoid,
    "Allee: predator satiation": _predator_satiation,
}


def _proportional(draft: Draft, recruits: str, unit: str) -> str:
    return f"(1 - {draft.parameter('h', 0.05, 0.7, 0, 1)})*({recruits})"


def _quota(draft: Draft, recruits: str, unit: str) -> str:
    return f"max(0, {recruits} - {draft.parameter('h', 0.01, 0.25, 0)}*{unit})"


def _escapement(draft: Draft, recruits: str, unit: str) -> str:
    return f"min({recruits}, {draft.parameter('T', 0.4, 2.5, 1, 2)}*{unit})"


HARVEST = {
    "harvest: proportional": _proportional,
    "harvest: quota": _quota,
    "harvest: above a threshold": _escapement,
}


def _attack(draft: Draft) -> str:
    return draft.parameter("a", 0.5, 5, 0, 1, 2)


def _poisson(draft: Draft, h: str, p: str) -> str:
    return f"exp(-{_attack(draft)}*{p})"


def _negative_binomial(draft: Draft, h: str, p: str) -> str:
    k = draft.parameter("k", 0.3, 3, 1, 2)
    return f"(1 + {_attack(draft)}*{p}/{k})^-{k}"


def _type_two(draft: Draft, h: str, p: str) -> str:
    a = _attack(draft)
    return f"exp(-{a}*{p}/(1 + {a}*{draft.parameter('Th', 0.02, 0.5, 0)}*{h}))"


def _type_three(draft: Draft, h: str, p: str) -> str:
    a, half = _attack(draft), draft.parameter("D", 0.1, 1, 0, 1)
    return f"exp(-{a}*{h}*{p}/({half}^2 + ({h})^2))"


def _interference(draft: Draft, h: str, p: str) -> str:
    return f"exp(-{_attack(draft)}*({p})^(1 - {draft.parameter('m', 0.05, 0.8, 0, 1)}))"


def _ratio(draft: Draft, h: str, p: str) -> str:
    a, w = _attack(draft), draft.parameter("j", 0.3, 2, 0, 1)
    return f"exp(-{a}*{p}/({h} + {w}*{p}))"


def _varying_risk(draft: Draft, h: str, p: str) -> str:
    """The mean of exp(-risk) over risks spread evenly from 0."""
    a = draft.parameter("a", 1, 10, 1, 2)
    return f"((1 - exp(-{a}*{p}))/({a}*{p}))"


def _proportional_refuge(draft: Draft, h: str, p: str) -> str:
    safe = draft.parameter("q", 0.02, 0.5, 0, 1)
    return f"({safe} + (1 - {safe})*{_poisson(draft, h, p)})"


def _fixed_refuge(draft: Draft, h: str, p: str) -> str:
    exposed = f"max(0, 1 - {draft.parameter('q', 0.02, 0.4, 0)}/({h}))"
    return f"(1 - {exposed}*(1 - {_poisson(draft, h, p)}))"


# The share of hosts that escape.
ESCAPE = {
    "Poisson": _poisson,
    "negative binomial": _negative_binomial,
    "type II": _type_two,
    "type III": _type_three,
    "interference": _interference,
    "ratio dependence": _ratio,
    "varying risk": _varying_risk,
    "refuge: a share": _proportional_refuge,
    "refuge: a number": _fixed_refuge,
}


def _harmonic(draft: Draft, females: str, males: str) -> str:
    return f"2*{females}*{males}/({females} + {males})"


def _scarcer_sex(draft: Draft, females: str, males: str) -> str:
    return f"min({females}, {draft.parameter('harem', 0.5, 3, 1, 2)}*{males})"


MATING = {"sexes: harmonic mean": _harmonic, "sexes: the scarcer": _scarcer_sex}
