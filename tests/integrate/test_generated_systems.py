"""Generated chains with a pulse, a trough and any units, against matrix exponentials."""

import numpy as np
import pytest
from cases import INTEGRATORS
from hypothesis import given, settings, strategies as st
from scipy.linalg import expm
from scipy.special import erfc

from pyident import Model, Solver

SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=60)
NAMES = ["a", "b", "c"]
UNIT = st.integers(-15, 15).map(lambda power: 10.0**power)
UNITS = st.tuples(UNIT, UNIT, UNIT).map(np.array)
# Apart, so that the eigenvectors of the chain are well conditioned.
RATES = st.tuples(st.floats(0.1, 0.3), st.floats(0.5, 2), st.floats(4, 30)).flatmap(st.permutations)

# Time is in units of T, and each state in its own: ua, ub and uc.
CHAIN = """
    da/dt = (ua * {feed} - (ka + {loss}) * a) / T
    db/dt = (ub / ua * ka * a - (kb + {loss}) * b) / T
    dc/dt = (uc / ub * kb * b - (kc + {loss}) * c) / T
    a(0) = ua * a0
    b(0) = 0
    c(0) = 0
"""
PULSED = Model(CHAIN.format(feed="exp(-((t / T - at) / w)^2) / (w * sqrt(pi))", loss="0"))
STARVED = Model(CHAIN.format(feed="0", loss="g * pi / 2 * sin(pi * t / T)"))


def chain_matrix(rates):
    return np.diag(rates[:2], -1) - np.diag(rates)


def check(model, exact, times, values, units, time_unit, method, *, by):
    """States and their sensitivities, each within 1e-4 of its own size at that time.

    A sensitivity may be what is left of a much larger one. So `by` gives, for each parameter, the
    change in it that on the way moves a state by about its own size.
    """
    everything = values | {"T": time_unit} | dict(zip(["ua", "ub", "uc"], units, strict=True))
    arguments = {"solver": Solver(method)}
    expected = exact(**values)
    found = model.simulate(times * time_unit, everything, **arguments)[NAMES] / units
    np.testing.assert_allclose(found, expected, rtol=1e-4)
    found = model.sensitivities(times * time_unit, everything, parameters=list(by), **arguments)
    for name, step in by.items():
        up, down = (exact(**values | {name: values[name] * f}) for f in (1 + 1e-6, 1 - 1e-6))
        change = (up - down) / 2e-6 * step / values[name]
        own = found.xs(name, axis=1, level="parameter")[NAMES].to_numpy() / units * step
        assert (np.abs(own - change) <= 1e-4 * (np.abs(change) + expected)).all(), name


@pytest.mark.parametrize("method", INTEGRATORS)
@SEEDED
@given(RATES, st.floats(3, 60), st.floats(-3, -0.5), st.sampled_from([0, 1e-12, 1]), UNITS, UNIT)
def test_a_pulse_passes_down_a_chain(method, rates, at, log_width, a0, units, time_unit):
    since = np.array([0.5, 1, 2])
    times = at + since

    def exact(ka, kb, kc, at, w, a0):
        growth, modes = np.linalg.eig(chain_matrix([ka, kb, kc]))
        late = (times - at)[:, None]
        pulse = np.exp(growth * late + (growth * w) ** 2 / 4) * erfc(-late / w - growth * w / 2) / 2
        shares = np.linalg.solve(modes, [1, 0, 0])
        return ((pulse + a0 * np.exp(growth * times[:, None])) * shares) @ modes.T

    values = dict(zip(["ka", "kb", "kc"], rates, strict=True))
    values |= {"at": at, "w": 10**log_width, "a0": a0}
    by = {"ka": rates[0], "kc": rates[2], "at": values["w"], "w": values["w"]}
    check(PULSED, exact, times, values, units, time_unit, method, by=by)


@pytest.mark.slow
@pytest.mark.parametrize("method", INTEGRATORS)
@SEEDED
@given(RATES, st.floats(1, 30), st.sets(st.sampled_from([0.4, 1, 1.5, 2]), min_size=1), UNITS, UNIT)
def test_a_chain_falls_and_regrows(method, rates, decades, times, units, time_unit):
    times = np.array(sorted(times))

    def exact(ka, kb, kc, g, a0):
        chain = np.array([expm(chain_matrix([ka, kb, kc]) * t)[:, 0] for t in times])
        return a0 * chain * np.exp(-g * (1 - np.cos(np.pi * times)) / 2)[:, None]

    values = dict(zip(["ka", "kb", "kc"], rates, strict=True))
    values |= {"g": decades * np.log(10), "a0": 1}
    check(
        STARVED,
        exact,
        times,
        values,
        units,
        time_unit,
        method,
        by={"kb": rates[1], "g": 1, "a0": 1},
    )
