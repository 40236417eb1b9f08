"""Units, the order of the rows and the choice of names change nothing in a fit."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from scipy.optimize import curve_fit

import pyident
from pyident import Model, Noise, Parameter, Problem

SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=25)
TIMES = np.linspace(0.5, 12, 24)
ERRORS = np.random.default_rng(0).normal(0, 0.1, 24)
UNIT = st.one_of(st.sampled_from([-15, 15]), st.floats(-15, 15)).map(lambda power: 10.0**power)


class Case(NamedTuple):
    model: str | Model
    exact: object  # the closed form
    # For each parameter its true value, and the powers of amount and time in its units.
    parameters: dict[str, tuple[float, int, int]]
    may_be_zero: tuple[str, ...]


def decay(t, a, k, b):
    return a * np.exp(-k * t) + b


DECAY = {"a": (10, 1, 0), "k": (0.4, 0, -1), "b": (1, 1, 0)}
CASES = {
    "decay": Case("y = a * exp(-k * t) + b", decay, DECAY, ("a", "b")),
    "black box": Case(Model.from_black_box(decay, outputs="y"), decay, DECAY, ("a", "b")),
    "saturation": Case(
        "y = a * t / (k + t) + b",
        lambda t, a, k, b: a * t / (k + t) + b,
        {"a": (10, 1, 0), "k": (3, 0, 1), "b": (1, 1, 0)},
        ("k", "b"),
    ),
    "second order": Case(
        "dX/dt = -k * X^2 \n X(0) = a \n y = X + b",
        lambda t, a, k, b: a / (1 + a * k * t) + b,
        {"a": (10, 1, 0), "k": (0.05, -1, -1), "b": (1, 1, 0)},
        ("k", "b"),
    ),
    "inflow": Case(
        "dX/dt = b - k * X \n X(0) = a \n y = X",
        lambda t, a, k, b: b / k + (a - b / k) * np.exp(-k * t),
        {"a": (10, 1, 0), "k": (0.4, 0, -1), "b": (0.5, 1, -1)},
        ("k", "b"),
    ),
}
OPTIONS = {
    "plain": lambda value: Parameter(0.8 * value),
    "log": lambda value: Parameter(0.8 * value, scale="log"),
    "logit": lambda value: Parameter(0.8 * value, lower=0, upper=5 * value, scale="logit"),
    "on a bound": lambda value: Parameter(0.5 * value, lower=0, upper=0.8 * value),
    "prior": lambda value: Parameter(0.8 * value, prior=(1.1 * value, 0.1 * value)),
    "zero": lambda value: Parameter(0),
    "zero, bounded": lambda value: Parameter(0, lower=0),
    "nearly zero": lambda value: Parameter(1e-12 * value),
}
NOISES = {
    "unknown": lambda amount: Noise(),
    "known": lambda amount: Noise(sd=0.1 * amount, known=True),
    "estimated": lambda amount: Noise(estimate=True),
    "log": lambda amount: Noise(log=True),
    "relative": lambda amount: Noise(relative=0.05),
}


def observations(case):
    return case.exact(TIMES, *(value for value, _, _ in case.parameters.values())) + ERRORS


def in_units(case, options, noise="unknown", amount=1.0, time=1.0):
    """The problem, and the unit of each of its parameters."""
    units = pd.Series({name: amount**a * time**b for name, (_, a, b) in case.parameters.items()})
    parameters = {
        name: OPTIONS[options.get(name, "plain")](value * units[name])
        for name, (value, _, _) in case.parameters.items()
    }
    if noise == "estimated":
        units["sd_y"] = amount
    data = {"t": TIMES * time, "y": observations(case) * amount}
    return Problem(case.model, data, parameters, noise=NOISES[noise](amount)), units


@st.composite
def options_for(draw, case):
    """At most one start says nothing: from several, rounding may decide where a search goes."""
    informative = st.sampled_from([name for name in OPTIONS if "zero" not in name])
    options = {name: draw(informative) for name in case.parameters}
    if name := draw(st.sampled_from([*case.may_be_zero, None])):
        options[name] = draw(st.sampled_from([name for name in OPTIONS if "zero" in name]))
    return options


def assert_same(found, expected, units=1.0):
    assert found.status == expected.status == "converged"
    assert list(found.parameter_status) == list(expected.parameter_status)
    allowed = np.fmax(3e-3 * expected.stderr, 1e-12 * abs(expected.estimates))
    assert (abs(found.estimates.to_numpy() / units - expected.estimates) <= allowed).all()
    np.testing.assert_allclose(found.stderr.to_numpy() / units, expected.stderr, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "lm", "bfgs", "simplex", "plain_simplex"])
@pytest.mark.parametrize("name", CASES)
@SEEDED
@given(data=st.data(), noise=st.sampled_from(list(NOISES)), amount=UNIT, time=UNIT)
def test_units_change_nothing(name, method, data, noise, amount, time):
    options = data.draw(options_for(CASES[name]))
    expected = pyident.fit(in_units(CASES[name], options, noise)[0], method)
    problem, units = in_units(CASES[name], options, noise, amount, time)
    assert_same(pyident.fit(problem, method), expected, units)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(("amount", "time"), [(1e15, 1e-15), (1e-15, 1e15), (1e9, 1)])
def test_starts_of_zero_reach_scipys_estimates_in_any_units(name, amount, time):
    case = CASES[name]
    truth = [value for value, _, _ in case.parameters.values()]
    right, covariance = curve_fit(case.exact, TIMES, observations(case), truth)
    problem, units = in_units(
        case, dict.fromkeys(case.may_be_zero, "zero"), "unknown", amount, time
    )
    fit = pyident.fit(problem)
    np.testing.assert_allclose(fit.estimates / units, right, rtol=1e-4)
    np.testing.assert_allclose(fit.stderr / units, np.sqrt(np.diag(covariance)), rtol=1e-3)


@pytest.mark.parametrize("name", CASES)
@settings(SEEDED, max_examples=4)
@given(amount=UNIT, time=UNIT)
def test_units_change_no_profile_end_no_verdict_and_no_other_start(name, amount, time):
    def findings(*units):
        problem, units = in_units(CASES[name], {"b": "zero", "k": "log"}, "unknown", *units)
        fit = pyident.fit(problem, starts=4)
        ends = pyident.profile(fit).intervals[["lower", "upper"]].div(units, axis=0)
        return ends, pyident.reliability(fit).verdict, list(fit.minima["count"])

    (ends, *others), (expected_ends, *expected) = findings(amount, time), findings()
    np.testing.assert_allclose(ends, expected_ends, rtol=1e-3)
    assert others == expected


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("own", [np.nan, 0.0, 1.0])
@pytest.mark.parametrize("noise", ["unknown", "estimated"])
@pytest.mark.parametrize("amount", [1e-15, 1e15])
def test_a_batch_takes_its_sizes_from_its_own_data(name, own, noise, amount):
    case, options = CASES[name], {"b": "zero"}
    expected = pyident.fit(in_units(case, options, noise)[0])
    problem, units = in_units(case, options, noise, amount)
    placeholder = problem.replace(data={"t": TIMES, "y": np.full(24, own)})
    batch = pyident.fit_many(placeholder, observations={"y": [observations(case) * amount]})
    assert batch.converged.all()
    np.testing.assert_allclose(batch.estimates.iloc[0] / units, expected.estimates, rtol=1e-4)


@pytest.mark.parametrize("name", [name for name in CASES if name != "black box"])
@settings(SEEDED, max_examples=8)
@given(
    data=st.data(),
    noise=st.sampled_from(list(NOISES)),
    rows=st.permutations(range(24)),
    names=st.permutations(["a", "k", "b", "X", "y", "Vmax", "z_1"]),
)
def test_names_and_the_order_of_the_rows_change_nothing(name, data, noise, rows, names):
    case = CASES[name]
    problem = in_units(case, data.draw(options_for(case)), noise)[0]
    new = dict(zip("akbXy", names, strict=False))
    renamed = Problem(
        re.sub(r"(\bd|\b)([akbXy])\b", lambda found: found[1] + new[found[2]], case.model),
        problem.data.iloc[rows].rename(columns={"t": "hours", "y": new["y"]}),
        {new[old]: problem.parameters[old] for old in case.parameters},
        noise=problem.noise["y"],
        time="hours",
    )
    assert_same(pyident.fit(renamed), pyident.fit(problem))


@pytest.mark.parametrize("unit", [1, 3, 1e-15])
def test_the_simplex_does_not_leap_down_a_log_scale(unit):
    case, options = CASES["inflow"], {"k": "zero", "b": "log"}
    problem, units = in_units(case, options, "unknown", unit, unit)
    assert_same(pyident.fit(problem, "simplex"), pyident.fit(in_units(case, options)[0]), units)
