"""Problems that several test files share, and access to the outside reference data."""

import json
import tomllib
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import pyident
from pyident import Noise, Parameter, Problem

ROOT = Path(__file__).resolve().parent.parent
EXAMPLES = ROOT / "examples"
REFERENCE = ROOT.parent / "shared" / "reference"
NIST = tomllib.loads((ROOT / "tests" / "nist.toml").read_text())
INTEGRATORS = ["explicit", "implicit", "cvodes"]

MONOD = """
    growth = mu_max * S / (Ks + S) * X
    dS/dt = -growth / Y
    dX/dt = growth - Kd * X
    S(0) = 10
    X(0) = 0.1
"""
MONOD_TRUTH = {"mu_max": 0.5, "Ks": 20.0, "Y": 0.5, "Kd": 0.03}
MONOD_START = {"mu_max": 0.5, "Ks": 22.0, "Y": 0.37, "Kd": 0.04}
MONOD_TIMES = np.arange(51) * 3.0
MICHAELIS_MENTEN = "rate = Vm * conc / (K + conc)"
CONC = np.repeat([0.02, 0.06, 0.11, 0.22, 0.56, 1.1], 2)


def reference(path):
    """A reference file's path, or its content if it is JSON. Skips the test where it is absent."""
    file = REFERENCE / path
    if not file.exists():
        pytest.skip(f"the outside reference data ({path}) is absent")
    return json.loads(file.read_text()) if file.suffix == ".json" else file


def case_names(path, key):
    """For parametrising. Without the data there is one case, which skips."""
    file = REFERENCE / path
    return list(json.loads(file.read_text())[key]) if file.exists() else ["absent"]


def integrate(slope, start, times):
    """States [time, state] from SciPy, as an independent answer. Complex values pass through."""
    return solve_ivp(slope, (0, times[-1]), start, "DOP853", times, rtol=1e-12, atol=1e-14).y.T


def monod_states(mu_max, Ks, Y, Kd):
    def slope(t, y):
        growth = mu_max * y[0] / (Ks + y[0]) * y[1]
        return -growth / Y, growth - Kd * y[1]

    return integrate(slope, np.array([10, 0.1]) + 0 * (mu_max + Ks + Y + Kd), MONOD_TIMES)


@cache
def monod_truth():
    """The true states and the sd of their noise."""
    states = monod_states(**MONOD_TRUTH)
    return states, 0.05 * np.abs(states) + 0.01


def monod_sets(count, seed=0):
    truth, sd = monod_truth()
    noisy = truth + sd * np.random.default_rng(seed).standard_normal((count, *truth.shape))
    return {"S": noisy[..., 0], "X": noisy[..., 1]}


def monod_problem(seed=0, parameters=MONOD_START, **options):
    sd = monod_truth()[1]
    data = {name: values[0] for name, values in monod_sets(1, seed).items()}
    data |= {"t": MONOD_TIMES, "sd_S": sd[:, 0], "sd_X": sd[:, 1]}
    noise = {"S": Noise(sd="sd_S"), "X": Noise(sd="sd_X")}
    return Problem(MONOD, data, parameters, **{"noise": noise} | options)


def rate_sets(count, seed=0):
    return 212.7 * CONC / (0.0641 + CONC) + np.random.default_rng(seed).normal(0, 10.9, (count, 12))


def rate_problem(seed=0, parameters=None, **options):
    data = {"conc": CONC, "rate": rate_sets(1, seed)[0]}
    return Problem(MICHAELIS_MENTEN, data, parameters or {"Vm": 200, "K": 0.1}, **options)


def line_problem(seed=0, n=12, **options):
    x = np.linspace(1, 10, n)
    data = {"x": x, "y": 2 + 0.5 * x + np.random.default_rng(seed).normal(0, 0.3, n)}
    return Problem("y = a + b * x", data, {"a": 1, "b": 1}, **options)


def nist_problem(name, start="start1"):
    case = NIST[name]
    data = dict(case["data"])
    if case["response"] == "log(y)":
        data["y"] = np.log(data["y"])
    starts = dict(zip(case["parameters"], case[start], strict=True))
    return Problem(f"y = {case['formula']}", data, starts), case


def regression_problem(name):
    case = reference("regression/expected.json")["cases"][name]
    data = pd.read_csv(reference(f"regression/{case['data']}"))
    for column, value in case.get("subset", {}).items():
        data = data[data[column] == value]
    return Problem(f"{case['response']} = {case['formula']}", data, case["start"]), case


def kinetics_problem(name, method="auto", subject=None):
    case = reference("kinetics/expected.json")["cases"][name]
    lines = [f"{k} = {v}" for k, v in case.get("definitions", {}).items()]
    lines += [f"d{k}/dt = {v}" for k, v in case["odes"].items()]
    lines += [f"{k}(0) = {v}" for k, v in case["initial"].items()]
    lines += [f"{k} = {v}" for k, v in case["observed"].items() if k != v]
    lower = case.get("lower", {})
    parameters = {k: Parameter(v, lower=lower.get(k)) for k, v in case["start"].items()}
    data = pd.read_csv(reference(f"kinetics/{case['data']}"))
    if subject is not None:
        data = data[data[case["fit_each"]] == int(subject)]
    options = {"time": case["time"], "t0": case["t0"], "solver": pyident.Solver(method)}
    return Problem("\n".join(lines), data, parameters, **options), case


SINGLE_KINETICS = [n for n in case_names("kinetics/expected.json", "cases") if n != "theophylline"]


def assert_matches(fit, estimates, stderr, within=1e-3):
    """Estimates within a share of their standard errors, and those to 1e-4."""
    assert fit.converged
    for name, value in estimates.items():
        if stderr[name] is None:
            assert fit.estimates[name] == value
            assert np.isnan(fit.stderr[name])
        else:
            assert abs(fit.estimates[name] - value) < within * stderr[name]
            assert fit.stderr[name] == pytest.approx(stderr[name], rel=max(within / 10, 1e-4))
