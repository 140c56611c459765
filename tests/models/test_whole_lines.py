"""Equations with their left-hand sides, against the same maps written without."""

import math

import numpy as np
import pytest
from support import typed

import jaxhost
from jaxhost.measures import validate

RICKER = "N*exp(r*(1 - N))"
HOSTS = {"H": "r*H*exp(-P)", "P": "H*(1 - exp(-P))"}
IN_TURN = {"H": "r*H*exp(-P)", "P": "(r*H*exp(-P))*(1 - exp(-P))"}


def checked(equations, keys=(), **parameters):
    model = typed(**equations) | dict(keys)
    start = dict.fromkeys(equations, 0.5)
    return validate({"model": model, "parameters": {"r": 2} | parameters, "start": start})


@pytest.mark.parametrize(
    "line",
    [
        "N[t] <- N[t-1]*exp(r*(1 - N[t-1]))",
        "N[t]<-N[t - 1]*exp(r*(1-N[t - 1]))",
        "N[t+1] = N[t]*exp(r*(1 - N[t]))",
        "N[1 + t] <<- N*exp(r*(1 - N[t]))",
        "N[t+2] ← N[t+1]*exp(r*(1 - N[1+t]))",
        "N[t-1] = N[t-2]*exp(r*(1 - N[t-2]))",
        "N(i+1) = N(i).*exp(r*(1 - N(i)));",
        "N(year) = N(year-1)*exp(r*(1 - N(year-1)))",
        "N_{t+1} = N_t*e^{r*(1 - N_{t})},",
        "N_t = N_{t-1}*exp(r*(1 - N_(t-1))).",
        "Nₜ₊₁ = Nₜ·exp(r·(1 − Nₜ))",
        "Nₙ = Nₙ₋₁×exp(r×(1 − Nₙ₋₁))",
        "Nt+1 = Nt*exp(r*(1 − Nt))",
        "N t+1 = N t*exp(r*(1 − N t))",
        "N[[t+1]] = N[[t]]*Exp[r*(1 - N[[t]])]",
        "N[n + 1] == N[n]*Exp[r*(1 - N[n])]",
        "N[t] == N[t-1]*Exp[r*(1 - N[t-1])]",
        "N[n_] := N[n] = N[n-1]*Exp[r*(1 - N[n-1])]",
        f"N' = {RICKER}",
        f"N′ = {RICKER}",
        f"N <- {RICKER}",
        f"N = {RICKER}",
    ],
)
def test_every_notation_gives_the_same_map(line):
    scan = checked({"N": line})
    assert scan.map == checked({"N": RICKER}).map and not scan.warnings


@pytest.mark.parametrize(
    ("lines", "plain"),
    [
        ({"H": "H[t+1] = r*H[t]*exp(-P[t])", "P": "P[t] = H[t-1]*(1 - exp(-P[t-1]))"}, HOSTS),
        ({"H": "H[t] <- r*H[t-1]*exp(-P[t-1])", "P": HOSTS["P"]}, HOSTS),
        ({"H": "H' = r*H*exp(-P)", "P": "P' = H*(1 - exp(-P))"}, HOSTS),
        ({"H": "H' = r*H*exp(-P)", "P": "P' = H'*(1 - exp(-P))"}, IN_TURN),
        ({"H": "H[t] <- r*H[t-1]*exp(-P[t-1])", "P": "P[t] <- H[t]*(1 - exp(-P[t-1]))"}, IN_TURN),
        ({"H": "H(k+1) = P(k+1)", "P": "P(k+1) = r*H(k)"}, {"H": "r*H", "P": "r*H"}),
        ({"H": "H[t] == r*P[t-1]", "P": "P[t] == H[t-1]"}, {"H": "r*P", "P": "H"}),
        ({"H": "H <- r*H", "P": "P <- P/2"}, {"H": "r*H", "P": "P/2"}),
        ({"N": "N[t] <- N[t-1]*N[t-3]"}, {"N": "N*N[t-2]"}),
        ({"N": "N[t] <- N[t-1]*N[t-r]"}, {"N": "N*N[t-1]"}),
        ({"N": "N(t+1) = N(t)*N(t+1-r)"}, {"N": "N*N[t-1]"}),
        ({"N": "sin(N)<-0.5"}, {"N": "(sin(N) < -0.5)"}),
        ({"n1": "n₁ₜ₊₁ = r*n₁ₜ"}, {"n1": "r*n1"}),
        ({"H": "H[t] == r*P[t]", "P": "H == 0"}, {"H": "(H == r*P)", "P": "(H == 0)"}),
        ({"H": "r*H", "P": "H[t] == H[t-1]"}, {"H": "r*H", "P": "(H == H[t-1])"}),
    ],
)
def test_systems_and_delays(lines, plain):
    def with_r(equations):
        return equations | {"unrelated": "r*unrelated"}

    assert checked(with_r(lines)).map == checked(with_r(plain)).map


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ({"H": "P[t+1] = r*H[t]", "P": "H"}, "H: the left-hand side .* no value of H"),
        ({"H": "P[t] <- r*H[t-1]", "P": "H"}, "no value of H"),
        ({"H": "P[t] == r*H[t-1]", "P": "H"}, "no value of H"),
        ({"N": "N_next = r*N"}, "no value of N"),
        ({"N": "N == r*N"}, "left-hand side or a comparison"),
        ({"N": "N[t] <- r*N*N[t-1]"}, r"needs an index.*N\[t-1\]"),
        ({"N": "N[t] <- r*N[t]"}, r"compute itself. Write N\[t-1\]"),
        ({"N": "N[t] <- r*N[t+1]"}, "later than the left"),
        ({"N": "N[t+1] <- r*N[i]"}, "index of the left-hand side"),
        ({"N": "N[t+1, j] <- r*N[t, j]"}, "cannot read the index"),
        ({"N": "N[2] <- r*N[1]"}, "cannot read the index"),
        ({"N": "N[t+1] = r[t]*N[t]"}, "Only a state"),
        ({"N": "N(r+1) = r*N(r)"}, "index of the left-hand side, and also"),
        ({"N": "N = r*N[t-1]"}, r"may be N\[t\] or N\[t\+1\]"),
        ({"N": "Nt+1 = r*Nt*(1 - Nt-1)"}, r"N\[t-1\] or N\[t\] - 1"),
        ({"N": "Nt+1 = Nt*Nt-r"}, "two readings"),
        ({"N": "N[t+1] = r*N[t] = 2"}, "one left-hand side"),
        ({"H": "H <- r*H*exp(-P)", "P": "P <- H*P"}, "P: H may be its old value"),
        ({"H": "H[t] <- r*P[t-1]", "P": "H[t-1]"}, "P: .*Give every line"),
        ({"H": "H' = r*P'", "P": "P' = H'"}, "compute itself, through"),
    ],
)
def test_what_has_two_readings_or_none_is_refused(lines, message):
    with pytest.raises(jaxhost.InputError, match=message):
        checked(lines)


def test_a_draw_may_have_one_index():
    noise = {"noise": {"w": "normal"}}
    for line in "N[t] <- r*N[t-1] + w[t]", "N(i+1) = r*N(i) + w(i)", "N_{t+1} = r*N_t + w_t":
        assert checked({"N": line}, noise).map == checked({"N": "r*N + w"}, noise).map
    with pytest.raises(jaxhost.InputError, match="two times"):
        checked({"N": "N[t] <- r*w[t] + w[t-1]"}, noise)


def test_the_index_is_the_time():
    clock = {"time": "t"}
    assert checked({"N": "N(i+1) = r*i"}).map == checked({"N": "r*t"}, clock).map
    assert checked({"N": "N[t] = r*t"}).map == checked({"N": "r*(t + 1)"}, clock).map
    with pytest.raises(jaxhost.InputError, match="before this step or after"):
        checked({"N": "N[i] = r*t"}, clock)
    with pytest.raises(jaxhost.InputError, match="does not repeat"):
        checked({"N": "N[t] = r*cos(2*pi*t/12)"}, clock | {"period": 6})


def test_a_seasonal_loop_is_followed_step_for_step():
    line = "N[t] <- N[t-1]*exp(ifelse(t == 0, r, -0.2) - N[t-1])"
    model = typed(True, N=line) | {"time": "t", "period": 3}
    found = jaxhost.scan(model, {"r": 2}, {"N": 0.5}, measure="orbit", transient=0, keep=8)
    loop = [0.5]
    for t in range(1, 8):
        loop.append(loop[t - 1] * math.exp((2 if t % 3 == 0 else -0.2) - loop[t - 1]))
    np.testing.assert_allclose(found.orbit_N, loop, rtol=1e-12)
    assert found.attrs["equations"] == line


@pytest.mark.parametrize(
    ("equations", "is_warned"),
    [
        ({"N": "N[t-1]*exp(r*(1 - N[t-1]))"}, True),
        ({"H": "r*P[t-1]", "P": "H[t-1]"}, True),
        ({"H": "r*H[t-1]*exp(-P[t-1])", "P": "H[t]*(1 - exp(-P[t-1]))"}, True),
        ({"N": "N[t+1] = N[t-1]*exp(r*(1 - N[t-1]))"}, False),
        ({"N": "N*exp(r*(1 - N[t-1]))"}, False),
        ({"J": "r*A", "A": "J[t-2]/2"}, False),
    ],
)
def test_a_loops_right_side_alone_is_a_delay_with_a_warning(equations, is_warned):
    scan = checked(equations)
    assert scan.map.has_delays
    assert ["no present state" in text for text in scan.warnings] == [True] * is_warned
