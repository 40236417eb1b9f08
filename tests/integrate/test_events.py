"""Events, floors and doses with parameters in them, against closed forms."""

import pickle

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pyident
from pyident import Dose, Model, ModelError, Noise, Problem, PyidentError, Solver

METHODS = ["explicit", "implicit", "cvodes"]


def check(text, values, times, exact, *, method="explicit", output="x", **options):
    """`exact(t, **values)` is the output, in mpmath, which also differentiates it."""
    model, solver = Model(text), Solver(method, rtol=1e-11)
    found = model.simulate(times, values, solver=solver, **options)[output]
    assert_allclose(found, [float(exact(t, **values)) for t in times], rtol=1e-7, atol=1e-9)
    slopes = model.sensitivities(times, values, solver=solver, **options)[output]
    for name, value in values.items():
        expected = [
            float(mpmath.diff(lambda v: exact(t, **values | {name: v}), value))  # noqa: B023
            for t in times
        ]
        assert_allclose(slopes[name], expected, rtol=1e-6, atol=1e-7, err_msg=name)


BALL = """
    dx/dt = v
    dv/dt = -g
    x(0) = h
    v(0) = 0
    when x < 0: v = -e * v
"""


def ball(t, g, h, e):
    landing = mpmath.sqrt(2 * h / g)
    if t < landing:
        return h - g * t**2 / 2
    speed = e * g * landing
    while t > landing + 2 * speed / g:
        landing, speed = landing + 2 * speed / g, e * speed
    return speed * (t - landing) - g * (t - landing) ** 2 / 2


@pytest.mark.parametrize("method", METHODS)
def test_bouncing_ball(method):
    check(BALL, {"g": 9.81, "h": 10, "e": 0.8}, np.linspace(0, 12, 25), ball, method=method)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("end", [1e3, 1e7])
@pytest.mark.parametrize("e", [1e-6, 1e-3, 0.01, 0.5, 0.9])
def test_a_ball_never_falls_through_the_floor(method, end, e):
    for height in np.linspace(1, 10, 10):
        with pytest.raises(ModelError, match="without end"):
            Model(BALL).simulate([end], {"g": 9.81, "h": height, "e": e}, solver=Solver(method))


@pytest.mark.parametrize("method", METHODS)
def test_tank_fed_at_a_threshold(method):
    def tank(t, k, low, feed, wait):
        start, level = 0, 5
        while t > (fed := start + mpmath.log(level / low) / k + wait):
            start, level = fed, low + feed
        return level * mpmath.exp(-k * (t - start))

    text = "dx/dt = -k * x\nx(0) = 5\nwhen x < low, delay = wait: x = x + feed"
    values = {"k": 0.7, "low": 1, "feed": 3, "wait": 0.4}
    check(text, values, np.linspace(0, 10, 21), tank, method=method)


def test_values_may_be_those_at_the_execution():
    text = "dx/dt = r\nx(0) = 0\nwhen x > a, delay = a, values_at_trigger = false: x = x * t"
    check(
        text,
        {"r": 2, "a": 1.5},
        [1, 3],
        lambda t, r, a: r * t if t < a / r + a else r * (a / r + a) ** 2 + r * (t - a / r - a),
    )


def test_an_event_that_sets_off_another_passes_on_its_time():
    text = """
        dx/dt = where(mode == 1, r, 0)
        x(0) = 0
        flag(0) = 0
        mode(0) = 0
        when t >= a^2:
            flag = 1
        when flag > 0.5: mode = 1, x = t
    """
    for method in METHODS:
        check(
            text,
            {"r": 3, "a": 1.2},
            [1, 2, 3],
            lambda t, r, a: 0 if t < a**2 else a**2 + r * (t - a**2),
            method=method,
        )


@pytest.mark.parametrize(
    ("events", "expected"),
    [
        ("when t >= 1: x = 5", [1, 5, 5]),
        ("when t == 1: x = 5", [1, 5, 5]),
        ("when t > 1: x = 5", [1, 1, 5]),
        ("when x < 2: x = 5", [5, 5, 5]),
        ("when x < 2, at_start = false: x = 5", [1, 1, 1]),
        ("when 0.2 < t < 0.5, delay = 1: x = 5", [1, 1, 5]),
        ("when 0.2 < t < 0.5, delay = 1, persistent = false: x = 5", [1, 1, 1]),
        ("when t >= 1, priority = 1: x = 3\nwhen 2 * t >= 2, priority = 2: x = 4", [1, 3, 3]),
        ("y(0) = 2\nwhen t >= 1: x = y, y = x", [1, 2, 2]),
        ("when mod(t, 0.1) < 0.05: x = x + 1", [2, 12, 22]),
    ],
)
def test_when_events_happen(events, expected):
    assert list(Model(f"x(0) = 1\n{events}").simulate([0, 1, 2])["x"]) == expected


def test_doses_set_off_events_and_events_work_before_a_steady_start():
    text = """
        dx/dt = supply - x
        x(0) = steady(0)
        supply(0) = steady(4)
        when x > 3: supply = supply / 2
    """
    found = Model(text).simulate([0, 50], doses=[Dose("x", 5, time=1)])
    assert_allclose(found[["x", "supply"]], [[2, 2], [1, 1]], rtol=1e-8)


def test_events_that_set_each_other_off_for_ever_are_a_status():
    text = "x(0) = 0\ny = a * x\nwhen x < 1: x = 2\nwhen x > 1: x = 0"
    problem = Problem(text, {"t": [1, 2], "y": [1, 2]}, {"a": 1})
    assert list(pyident.fit_many(problem, observations={"y": [[1, 2]]}).to_frame()["status"]) == [
        "endless_switching"
    ]


@pytest.mark.parametrize("method", METHODS)
def test_floor_and_remainder_are_switches(method):
    def lit(t, period, hours):
        days = mpmath.floor(t / period)
        return days * hours + min(t - days * period, hours)

    text = "dx/dt = where(mod(t, period) < hours, 1, 0)\nx(0) = 0"
    check(text, {"period": 24, "hours": 0.01}, [5, 100, 1000], lit, method=method)

    def stairs(t, r):
        whole = mpmath.floor(r * t)
        return whole * (whole - 1) / 2 / r + whole * (t - whole / r)

    text = "dy/dt = r\ny(0) = 0\ndx/dt = floor(y)\nx(0) = 0"
    check(text, {"r": 1.3}, [0.5, 2, 7], stairs, method=method)
    check("dx/dt = -ceil(-r * t)\nx(0) = 0", {"r": 1.3}, [0.5, 2, 7], stairs, method=method)


DECAY = "dx/dt = -k * x\nx(0) = 0\n"
TIMES = np.linspace(0.1, 40, 17)


def dosed(t, k, doses):
    total = 0
    for time, amount, duration in doses:
        if t >= time and duration:
            given = min(t - time, duration)
            total += amount / duration / k * mpmath.expm1(k * given) * mpmath.exp(-k * (t - time))
        elif t >= time:
            total += amount * mpmath.exp(-k * (t - time))
    return total


@pytest.mark.parametrize("method", METHODS)
def test_a_dose_of_expressions_is_repeated(method):
    def exact(t, k, F, lag, D):
        return dosed(t, k, [(1 + lag + 6 * n, 50 * F, 2 * D) for n in range(4)])

    dose = Dose("x", "50 * F", time="1 + lag", duration="2 * D", interval=6, count=4)
    values = {"k": 0.3, "F": 0.7, "lag": 0.45, "D": 3.7}
    check(DECAY, values, TIMES, exact, method=method, doses=[dose])


def test_the_model_gives_a_table_of_doses_its_lag_and_bioavailability():
    def exact(t, k, F, wait):
        doses = [(12 * n + wait, 50 * F, 0) for n in range(4)]
        return dosed(t, k, [*doses, (3 + wait, 20 * F, 4)])

    table = {
        "time": [0, 3],
        "state": ["x", "x"],
        "amount": [50, 20],
        "duration": [None, 4],
        "interval": [12, None],
    }
    text = DECAY + "lag(x) = wait\nbioavailability(x) = F"
    check(text, {"k": 0.3, "F": 0.7, "wait": 0.45}, TIMES, exact, doses=table)
    check(
        DECAY + "duration(x) = D",
        {"k": 0.3, "D": 2.2},
        TIMES,
        lambda t, k, D: dosed(t, k, [(2, 5, D)]),
        doses=[Dose("x", 5, time=2)],
    )


def test_repeats_meet_their_samples():
    found = Model("dx/dt = 0\nx(0) = 0").simulate([0.3, 0.7], doses=[Dose("x", 1, interval=0.1)])
    assert list(found["x"]) == [4, 8]


def test_lag_and_bioavailability_are_fitted_predicted_and_kept(tmp_path):
    def level(t, weight):
        return float(dosed(t, 0.2, [(0.5 + 12 * n, 0.6 * weight, 1) for n in range(9)]))

    rows = [(w, w, t, level(t, w)) for w in (50, 80) for t in TIMES + 0.9]
    data = dict(zip(("id", "weight", "t", "x"), zip(*rows, strict=True), strict=True))
    dose = Dose("x", "F * weight", time="lag", duration=1, interval=12)
    problem = Problem(DECAY, data, {"k": 0.3, "F": 1, "lag": 0.3}, experiment="id", doses=[dose])
    fit = pyident.fit(pickle.loads(pickle.dumps(problem)))
    assert_allclose(fit.estimates, [0.2, 0.6, 0.5], rtol=1e-6)
    pyident.save(fit, tmp_path / "fit.json")
    found = pyident.predict(pyident.load(tmp_path / "fit.json"), {"id": 80, "t": [99]})
    assert_allclose(found["value"], level(99, 80), rtol=1e-5)


def test_input_noise_goes_through_a_dose():
    times = np.array([1.0, 2, 3, 4])
    data = {"t": times, "x": 10 * np.exp(-0.3 * (times - 0.5)) + [0.1, -0.1, 0.1, 0]}
    options = {
        "constants": {"D": 10},
        "noise": Noise(sd=0.1, known=True),
        "input_noise": {"D": Noise(sd=1, known=True)},
    }
    found = Problem(DECAY, data, {"k": 0.3}, doses=[Dose("x", "D", time=0.5)], **options)
    expected = Problem("x = D * exp(-k * (t - 0.5))", data, {"k": 0.3}, **options)
    assert_allclose(pyident.fit(found).stderr, pyident.fit(expected).stderr, rtol=1e-6)
    with pytest.raises(PyidentError, match="whose time depends"):
        Problem(DECAY + "when x < 1: x = D", data, {"k": 0.3}, **options)


@pytest.mark.parametrize(
    ("text", "dose", "message"),
    [
        ("lag(x) = -k", Dose("x", 1), r"line 3 \(lag\(x\) = -k\) goes back in time"),
        ("", Dose("x", 1, duration="-k"), "A dose's '-k' goes back in time"),
        ("", Dose("x", "2 * kk"), "A dose's '2 \\* kk': 'kk' has no value"),
        ("", Dose("x", 1, interval=1e-9), "more often than the limit"),
        ("when t > 0.5: x = log(-k)", None, "line 3 .* is not finite"),
        ("when x == 1: x = 2", None, "only for an instant"),
        ("when x > 1: k = 2", None, r"give it 'k\(0\) = ...'"),
        ("when x > 1, dealy = 1: x = 2", None, "Did you mean 'delay'"),
        ("when x > 1 x = 2", None, "one ':'"),
        ("when x: x = 2", None, "a condition needs"),
        ("lag(y) = 1", None, "'y' is not a state"),
    ],
)
def test_faults_are_named(text, dose, message):
    with pytest.raises(PyidentError, match=message):
        Model(DECAY + text).simulate([1], {"k": 1}, doses=dose)


@pytest.mark.parametrize("method", METHODS)
def test_an_event_may_lift_a_state_from_a_deep_trough(method):
    text = "dx/dt = -x\nx(0) = 1\ny(0) = 0\nwhen t >= 50: y = 1e20 * x"
    problem = Problem(text + "\nz = a * y", {"t": [60], "z": [0]}, {"a": 1}, solver=Solver(method))
    assert_allclose(pyident.evaluate(problem).wrss, (1e20 * np.exp(-50)) ** 2, rtol=1e-4)


def test_a_fed_batch_goes_through_the_analyses():
    text = "dx/dt = -k * x\nx(0) = 5\nwhen x < 1: x = x + feed"
    times = np.linspace(0.2, 9, 15)
    clean = Model(text).simulate(times, {"k": 0.7, "feed": 3})["x"]
    data = {"t": times, "x": clean + np.random.default_rng(0).normal(0, 0.005, 15)}
    fit = pyident.fit(Problem(text, data, {"k": 0.705, "feed": 3.02}))
    assert pyident.reliability(fit).verdict == "reliable"
    limits = pyident.profile(fit).to_frame()[["lower", "upper"]]
    assert (abs(limits - fit.confint()).max(axis=1) < 0.05 * fit.stderr).all()
    spread = pyident.monte_carlo(fit, 200).to_frame()
    assert_allclose(spread["stderr"], fit.stderr, rtol=0.2)
