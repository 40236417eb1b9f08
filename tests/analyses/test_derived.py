"""Derived quantities against closed forms, whose gradients are taken by differences."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pyident
from pyident import Dose, Parameter, Problem, PyidentError, derive

T = np.array([0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 24])
NOISE = 1 + np.random.default_rng(0).normal(0, 0.03, 20)
ORAL = "dG/dt = -ka * G\ndC/dt = ka * G / V - ke * C\nG(0) = dose\nC(0) = 0"


def bateman(t, ka, ke, V, dose=100):
    return dose / V * ka / (ka - ke) * (np.exp(-ke * t) - np.exp(-ka * t))


def tmax(ka, ke, V):
    return np.log(ka / ke) / (ka - ke)


def area(ka, ke, V, a, b):
    def tail(t):
        return 100 / V * ka / (ka - ke) * (np.exp(-ke * t) / ke - np.exp(-ka * t) / ka)

    return tail(a) - tail(b)


@cache
def oral(algebraic=False):
    model = "C = dose / V * ka / (ka - ke) * (exp(-ke * x) - exp(-ka * x))" if algebraic else ORAL
    data = {"x" if algebraic else "t": T, "C": bateman(T, 1.2, 0.15, 10) * NOISE[:10]}
    start = {"ka": 1, "ke": 0.1, "V": 8}
    return pyident.fit(Problem(model, data, start, constants={"dose": 100}))


@cache
def two_runs():
    runs = ["CPD-1 (a,b)", "x[2]"]
    data = {"run": np.repeat(runs, 10), "t": np.tile(T, 2), "dose": np.repeat([100, 50], 10)}
    data["C"] = np.r_[bateman(T, 1.2, 0.15, 10), bateman(T, 0.6, 0.15, 10, 50)] * NOISE
    start = {"ka": Parameter(1, scale="log", per_experiment=True), "ke": 0.1, "V": 8}
    derived = {"half": "log(2) / ke", "Cmax": "peak(C)", "AUC": "area(C, 0, inf)"}
    return pyident.fit(Problem(ORAL, data, start, experiment="run", derived=derived))


def assert_like(found, fit, function, rtol=1e-5):
    theta = fit.estimates.to_numpy()
    steps = np.diag(1e-6 * theta)
    gradient = np.array([function(*theta + h) - function(*theta - h) for h in steps]) / (
        2e-6 * theta
    )
    se = np.sqrt(gradient @ fit.covariance.to_numpy() @ gradient)
    assert_allclose(found.value, function(*theta), rtol=rtol)
    assert_allclose(found.se, se, rtol=100 * rtol, atol=1e-9)


@pytest.mark.parametrize("algebraic", [False, True])
@pytest.mark.parametrize(
    ("expression", "function"),
    [
        ("C(5)", lambda *p: bateman(5, *p)),
        ("C(5) / C(2 * 5)", lambda *p: bateman(5, *p) / bateman(10, *p)),
        ("peak(C)", lambda *p: bateman(tmax(*p), *p)),
        ("peak_time(C)", tmax),
        ("peak(V * C, 6, 9)", lambda *p: p[2] * bateman(6, *p)),
        ("-peak(-C, 1, 20)", lambda *p: bateman(20, *p)),
        ("area(C, 2, 30) * ke", lambda *p: area(*p, 2, 30) * p[1]),
    ],
)
def test_features_of_a_curve(algebraic, expression, function):
    assert_like(derive(oral(algebraic), expression), oral(algebraic), function)


def test_a_peak_at_the_end_of_its_span_is_pointed_out():
    assert "highest at 1," in str(derive(oral(), "peak(C, 0, 1)"))


def test_a_peak_in_a_corner_or_at_a_jump_moves_with_it():
    def infused(t, k, D):
        return 8 / D / k * (1 - np.exp(-k * np.minimum(t, D))) * np.exp(-k * np.maximum(t - D, 0))

    model, data = "dC/dt = -k * C\nC(0) = 0", {"t": T, "C": infused(T, 0.2, 2.5) * NOISE[:10]}
    fit = pyident.fit(Problem(model, data, {"k": 0.2, "D": 2.4}, doses=Dose("C", 8, duration="D")))
    assert_like(derive(fit, "peak(C)"), fit, lambda k, D: infused(D, k, D))
    assert_like(derive(fit, "peak_time(C)"), fit, lambda k, D: D)

    data["C"] = (T > 0.7) * 8 * np.exp(-0.2 * (T - 0.7)) * NOISE[:10]
    fit = pyident.fit(
        fit.problem.replace(
            data=data, parameters={"k": 0.2, "D": 0.7}, doses=Dose("C", 8, time="D")
        )
    )
    assert_like(derive(fit, "peak_time(C)"), fit, lambda k, D: D)
    assert derive(fit, "peak(C)").value == pytest.approx(8)
    assert derive(fit, "peak(C)").se < 1e-5
    assert_like(derive(fit, "area(C, 0, 5)"), fit, lambda k, D: 8 / k * (1 - np.exp(k * (D - 5))))


def test_every_name_that_a_fit_prints_can_be_used():
    fit = two_runs()
    for name, row in pd.concat(
        [fit.to_frame().set_axis(range(7), axis=1), fit.derived.set_axis(range(4), axis=1)]
    ).iterrows():
        assert name in str(fit)
        found = derive(fit, name)
        assert_allclose([found.value, found.se], row[[0, 1]].astype(float), rtol=1e-6)
    assert list(fit.derived.index[[0, 2]]) == ["half", "Cmax[x[2]]"]
    assert_like(derive(fit, "ka[x[2]] / ka[CPD-1 (a,b)]"), fit, lambda a, b, ke, V: b / a)
    assert_like(derive(fit, "AUC[x[2]]"), fit, lambda a, b, ke, V: 50 / V / ke)
    found = derive(fit, "C[x[2]](3) - area(C[CPD-1 (a,b)], 0, 1)")
    assert_like(found, fit, lambda a, b, *p: bateman(3, b, *p, 50) - area(a, *p, 0, 1))
    found = derive(fit, "Cmax", at={"run": "x[2]"})
    assert_like(found, fit, lambda a, b, *p: bateman(tmax(b, *p), b, *p, 50))
    assert (fit.confint(log="ka").iloc[:2] != fit.confint().iloc[:2]).all(axis=None)


def test_profiles_agree_with_those_of_a_model_that_has_the_quantity_as_a_parameter():
    fit = two_runs()
    model = ORAL.replace("ka", "rate").replace("/ V", "* ke * AUC / 50")
    model += "\nrate = first * where(dose < 70, ratio, 1)"
    start = {"first": 1.2, "ratio": 0.5, "ke": 0.15, "AUC": 33}
    other = pyident.fit(fit.problem.replace(model=model, parameters=start, derived=None))
    expected = pyident.profile(other, ["ratio", "AUC"]).intervals
    for name, text in (("ratio", "ka[x[2]] / ka[CPD-1 (a,b)]"), ("AUC", "area(C[x[2]], 0, 400)")):
        found = derive(fit, text, method="profile")
        assert_allclose([found.lower, found.upper], expected.loc[name], rtol=1e-4)


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        ("ka[x2]", r"not one of the experiments. Did you mean 'x\[2\]'"),
        ("ka", "a value for each of 2 rows"),
        ("peak(C)", "a value for each of 2 rows"),
        ("max(C)", r"write peak\(C\)"),
        ("area(C[x[2]], 1)", "has 2 arguments"),
        ("area(C[x[2]], 5, 1)", "rising span"),
        ("C[x[2]](1 / ke)", "is estimated"),
        ("peak(C(1))", "no other feature"),
        ("peak(ke)", "of a constant"),
        ("peak(C", "never closed"),
    ],
)
def test_mistakes_are_named(expression, message):
    with pytest.raises(PyidentError, match=message):
        derive(two_runs(), expression)


@pytest.mark.parametrize(
    ("derived", "message"),
    [
        ({"a": "b", "b": "2 * a"}, "depends on itself"),
        ({"a": "2 * C"}, "changes with time"),
        ({"V": "1 / ke"}, "a name that the model uses"),
        ({"a": "1 / kee"}, "Did you mean 'ke'"),
        ({"a": 3}, "must be text"),
    ],
)
def test_named_quantities_are_checked_with_the_problem(derived, message):
    with pytest.raises(PyidentError, match=message):
        oral().problem.replace(derived=derived)


def test_a_batch_has_a_fit_and_the_named_quantities_for_each_set():
    problem = two_runs().problem.replace(parameters={"ka": 1, "ke": 0.1, "V": 8}, experiment=None)
    batch = pyident.fit_many(problem, "run")
    for label in batch:
        rows = problem.data[problem.data["run"] == label]
        alone, own = pyident.fit(problem.replace(data=rows)), batch[label]
        assert (own.estimates == batch.estimates.loc[label]).all()
        assert own.converged and own.observations == 10
        assert_allclose(own.covariance, alone.covariance, rtol=1e-4)
        row = batch.to_frame().loc[label, ["AUC", "AUC_se"]].astype(float)
        assert_allclose(row, alone.derived.loc["AUC", ["value", "se"]], rtol=1e-4)
    with pytest.raises(PyidentError, match="not one of the batch's data sets"):
        batch["x3"]


def test_a_batch_of_arrays_has_its_fits_too():
    sets = np.outer([1, 2, np.nan], oral().problem.data["C"])
    batch = pyident.fit_many(oral().problem, observations={"C": sets})
    assert_allclose(batch[1].stderr, oral().stderr * [1, 1, 0.5], rtol=1e-4)
    with pytest.raises(PyidentError, match="has no fit"):
        batch[2]
    sets[0] *= 1.5
    with pytest.raises(PyidentError, match="have been changed"):
        batch[0]


def test_an_interval_is_printed_on_the_scale_of_its_parameter():
    data = {"x": [1, 2, 3, 4], "y": [1.5, -1, 2, 0.1]}
    for scale, back in (("log", np.exp), ("logit", lambda z: 1 / (1 + np.exp(-z)))):
        fit = pyident.fit(Problem("y = a * x", data, {"a": Parameter(0.5, scale=scale)}))
        (a,), (se,) = fit.estimates, fit.stderr
        slope = a if scale == "log" else a * (1 - a)
        ends = back(
            np.log(a if scale == "log" else a / (1 - a)) + 3.182446 * se / slope * np.array([-1, 1])
        )
        assert_allclose(list(map(float, str(fit).splitlines()[3].split()[-2:])), ends, rtol=1e-5)
        assert fit.confint()["lower"]["a"] < 0


def test_a_change_or_a_black_box_may_stand_beside_a_feature():
    def share(*p):
        return (bateman(3, *p) - bateman(2, *p)) / bateman(1, *p)

    assert_like(derive(oral(), "change(C, 1) / C(1)", at=3), oral(), share)
    with pytest.raises(PyidentError, match="cannot take a feature"):
        derive(oral(), "change(C(3), 1)")

    model = pyident.Model.from_black_box(bateman, outputs="C", arguments=["t", "ka", "ke", "V"])
    fit = pyident.fit(oral().problem.replace(model=model, constants=None))
    assert_like(derive(fit, "C / C(1)", at=3), fit, lambda *p: bateman(3, *p) / bateman(1, *p))


def test_a_profile_keeps_the_row_of_the_data_beside_a_feature():
    fit = oral(algebraic=True)
    plain = derive(fit, "C(5)", method="profile")
    found = derive(fit, "C(5) / x", at=2, method="profile")
    assert_allclose([found.lower, found.upper], [plain.lower / 2, plain.upper / 2], rtol=1e-4)
