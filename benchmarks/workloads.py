"""The three standard problems, with simulated data and with answers from SciPy alone.

W1 is a Monod fit (2 states, 4 parameters, 102 observations), W2 a Michaelis-Menten fit
(12 points), and W3 Robertson's stiff system with its three sensitivities. The binding model is
stiff too: a drug binds to its target some 10⁵ times as fast as it is lost.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy.integrate import odeint
from scipy.optimize import least_squares

Floats = NDArray[np.float64]

RTOL, ATOL = 1e-8, 1e-10  # for the peers; pyident runs with its defaults

MONOD = """
growth = mu * S / (Ks + S) * X
dS/dt = -growth / Y
dX/dt = growth - Kd * X
S(0) = 10
X(0) = 0.1
"""
NAMES = ["mu", "Ks", "Y", "Kd"]
TRUTH = np.array([0.5, 20, 0.5, 0.03])
START = np.array([0.5, 22, 0.37, 0.04])
INITIAL = np.array([10, 0.1])
TIMES = np.arange(51) * 3.0

CONC = np.repeat([0.02, 0.06, 0.11, 0.22, 0.56, 1.1], 2)
RATE_START = {"Vm": 200.0, "K": 0.1}

ROBERTSON = """
da/dt = k3 * b * c - k1 * a
db/dt = k1 * a - k2 * b^2 - k3 * b * c
dc/dt = k2 * b^2
a(0) = 1
b(0) = 0
c(0) = 0
"""
ROBERTSON_RATES = {"k1": 0.04, "k2": 3e7, "k3": 1e4}
ROBERTSON_TIMES = np.logspace(-3, 5, 40)
ROBERTSON_ATOL = 1e-12

BINDING = """
net = kon * drug * target - koff * bound
ddrug/dt = -net - kel * drug
dtarget/dt = -net
dbound/dt = net - kint * bound
drug(0) = 10
target(0) = 4
bound(0) = 0
"""
BINDING_RATES = {"kon": 1e3, "koff": 500.0, "kel": 0.15, "kint": 0.05}
BINDING_TIMES = np.geomspace(1e-4, 48, 30)


def monod_slopes(states: Sequence, theta: Sequence) -> list:
    (substrate, biomass), (mu, ks, y, kd) = states, theta
    growth = mu * substrate / (ks + substrate) * biomass
    return [-growth / y, growth - kd * biomass]


def robertson_slopes(states: Sequence, rates: Sequence) -> list:
    (a, b, c), (k1, k2, k3) = states, rates
    return [k3 * b * c - k1 * a, k1 * a - k2 * b * b - k3 * b * c, k2 * b * b]


def monod_states(theta: Floats, rtol: float = 1e-13, atol: float = 1e-15) -> Floats:
    values = theta.tolist()
    return odeint(
        lambda x, _: monod_slopes(x.tolist(), values),
        INITIAL,
        TIMES,
        rtol=rtol,
        atol=atol,
        mxstep=5000,
    )


@cache
def monod_sd() -> Floats:
    return 0.05 * monod_states(TRUTH) + 0.01


def monod_sets(count: int) -> Floats:
    """[set, time, state]. A longer list begins with a shorter one."""
    errors = np.random.default_rng(0).standard_normal((count, len(TIMES), 2))
    return monod_states(TRUTH) * (1 + 0.05 * errors)


def is_monod_minimum(theta: Floats, data: Floats, sd: Floats | float) -> bool:
    """Whether E, by a tight integration, is within 1e-6 of its least value."""

    def residuals(point: Floats) -> Floats:
        return ((monod_states(point) - data) / sd).ravel()

    least = 2 * least_squares(residuals, TRUTH, "3-point", x_scale=TRUTH, ftol=1e-11).cost
    return bool(np.sum(residuals(np.asarray(theta, float)) ** 2) / least - 1 < 1e-6)


def rate_sets(count: int) -> Floats:
    sets = np.random.default_rng(0).standard_normal((count, len(CONC)))
    sets *= 10.9
    sets += 212.7 * CONC / (0.0641 + CONC)
    return sets


@cache
def robertson_sensitivities() -> Floats:
    """[time, state, rate], by central differences."""
    rates = np.array(list(ROBERTSON_RATES.values()))
    changes = [
        (robertson_states(rates + h) - robertson_states(rates - h)) / (2 * h.sum())
        for h in 1e-4 * np.diag(rates)
    ]
    return np.stack(changes, axis=-1)


def robertson_states(rates: Floats) -> Floats:
    times = np.append(0, ROBERTSON_TIMES)
    options = {"rtol": 1e-13, "atol": 1e-20, "mxstep": 100_000}
    return odeint(lambda x, _: robertson_slopes(x, rates), [1, 0, 0], times, **options)[1:]


def binding_states(rates: Floats) -> Floats:
    on, off, loss, uptake = rates

    def slopes(states: Floats, _: float) -> list[float]:
        drug, target, bound = states
        net = on * drug * target - off * bound
        return [-net - loss * drug, -net, net - uptake * bound]

    times = np.append(0, BINDING_TIMES)
    return odeint(slopes, [10, 4, 0], times, rtol=1e-12, atol=1e-18, mxstep=100_000)[1:]
