"""Reactions, changes between observations, and dates."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pyident
from pyident import Dose, Model, Problem, PyidentError


def test_reactions_add_to_the_rates():
    model = Model("""
        growth: 1/Y S + (1 - Y)/Y O -> X ; mu * X
        2 A -> 3*B ; k * A^2
        -> C ; k
        C → ∅ ; C
        dO/dt = 0.5
        S(0) = 10
        O(0) = 8
        X(0) = 1
        A(0) = 1
        B(0) = 0
        C(0) = 0
    """)
    t = np.array([0.5, 1, 2])
    found = model.simulate(t, {"Y": 0.6, "mu": 0.4, "k": 0.3})
    grown, a = np.expm1(0.4 * t), 1 / (1 + 0.6 * t)
    expected = {
        "S": 10 - grown / 0.6,
        "O": 8 - grown * 0.4 / 0.6 + 0.5 * t,
        "X": 1 + grown,
        "A": a,
        "B": 1.5 * (1 - a),
        "C": -0.3 * np.expm1(-t),
        "growth": 0.4 * (1 + grown),
    }
    assert_allclose(found, pd.DataFrame(expected)[found.columns], rtol=1e-8)
    slopes = model.sensitivities(t, {"Y": 0.6, "mu": 0.4, "k": 0.3})
    assert_allclose(slopes["O", "Y"], grown / 0.36, rtol=1e-8)


COUNT = "dC/dt = a * exp(r * t)\nC(0) = 0\n"


def counted(begin, end, a=2, r=0.1):
    return a / r * (np.exp(r * np.asarray(end)) - np.exp(r * np.asarray(begin)))


def test_a_change_since_the_last_time_or_over_a_span():
    t = np.array([0, 1, 2.5, 2.5, 7, 8, 9, 10, 11, 15])
    last = np.array([0, 0, 1, 1, 2.5, 7, 8, 9, 10, 11])
    model = Model(COUNT + "new = change(C)\nweek = change(t * C, 7)")
    found = model.simulate(t[::-1], {"a": 2, "r": 0.1})[::-1]
    assert_allclose(found["new"], counted(last, t), rtol=1e-8)
    before = np.maximum(t - 7, 0)
    assert_allclose(found["week"], t * counted(0, t) - before * counted(0, before), rtol=1e-8)
    slopes = model.sensitivities(t, {"a": 2, "r": 0.1})["new"]
    by_r = 20 * (t * np.exp(0.1 * t) - last * np.exp(0.1 * last)) - counted(last, t) / 0.1
    assert_allclose(slopes, np.column_stack([counted(last, t) / 2, by_r]), rtol=1e-7)


def test_each_output_changes_since_its_own_last_observation():
    t = np.arange(1.0, 15)
    weekly = np.where(t % 7 == 0, counted(t - 7, t) / 10, np.nan)
    data = {"t": t, "daily": counted(t - 1, t), "weekly": weekly}
    text = COUNT + "daily = change(C)\nweekly = share * change(C)"
    fit = pyident.fit(Problem(text, data, {"a": 1, "r": 0.2, "share": 0.5}))
    assert_allclose(fit.estimates, [2, 0.1, 0.1], rtol=1e-6)
    at = np.array([7.5, 7.75, 30])
    found = pyident.predict(fit, at).groupby("output")["value"]
    assert_allclose(found.get_group("daily"), counted(at - 1, at), rtol=1e-5)
    assert_allclose(found.get_group("weekly"), counted(at - 7, at) / 10, rtol=1e-5)


def test_a_count_from_before_the_start_is_refused():
    data = {"t": [0, 1, 2], "new": counted([0, 1, 2], [1, 2, 3])}
    arguments = COUNT + "new = change(C)", data, {"a": 1, "r": 0.2}
    with pytest.raises(PyidentError, match=r"row 0.*t0 = -1"):
        Problem(*arguments)
    assert_allclose(pyident.fit(Problem(*arguments, t0=-1)).estimates, [2, 0.1], rtol=1e-6)


@pytest.mark.parametrize("as_text", [False, True])
def test_a_date_is_a_time_in_each_run(as_text):
    days = pd.to_datetime([f"2020-03-{d}" for d in (11, 20, 23, 25, 15, 22, 28)])
    since = np.maximum((days - pd.Timestamp("2020-03-21 12:00")) / pd.Timedelta(hours=1), 0)
    data = {
        "run": list("aaaabbb"),
        "time (h)": days.strftime("%d.%m.%Y") if as_text else days,
        "y": 3 * since + 5 * (days >= "2020-03-24"),
    }
    text = "dy/dt = where(t < 2020-03-21 12:00, 0, r)\ny(0) = 0"
    doses = [Dose("y", "d", time="2020-03-24")]
    problem = Problem(text, data, {"r": 1, "d": 1}, experiment="run", t0=-2, doses=doses)
    fit = pyident.fit(problem)
    assert_allclose(fit.estimates, [3, 5], rtol=1e-8)
    found = pyident.predict(fit, {"run": ["a", "b"], "time": [264, 264]})["value"]
    assert_allclose(found, [3 * 12, 3 * 108 + 5], rtol=1e-8)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("C - 2 B -> ; k", "in brackets"),
        ("1 + k C -> ; k", "'1' is not a species"),
        ("C -> B ; k", r"Add 'B\(0\) = ...'"),
        ("C -> C -> C ; k", "one arrow"),
        ("dx/dt = change(C)\nx(0) = 0", "only for outputs"),
        ("y = change(change(C))", "another change"),
        ("y = change(C, k)", "a number above 0"),
        ("y = t - 2020-03-21", "is a date, but the times"),
        ("y = t - 2020-02-30", "there is no date"),
    ],
)
def test_faults_are_named(line, message):
    with pytest.raises(PyidentError, match=message):
        Model(f"dC/dt = k\nC(0) = 0\n{line}").simulate([1], {"k": 1})
