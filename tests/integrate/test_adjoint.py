"""The adjoint method's gradient, against closed forms and forward sensitivities."""

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from test_events import BALL, ball

import pyident
from pyident import Dose, Noise, Parameter, Problem, Solver
from pyident.problem import objective_of

TIMES = np.array([0, 0.4, 1.1, 1.1, 2, 2.7, 3, 3.6, 4.5, 6])
DATA = {"t": TIMES, "x": np.random.default_rng(0).uniform(0.5, 2, len(TIMES))}


def by_adjoint(problem):
    objective = objective_of(problem)
    found = objective.evaluate(objective.setup.start, sensitivities=True, adjoint=True)
    assert found.adjoint[0]
    return found.gradient[0]


def check(problem, *, applies=True):
    """By log θ, the error is measured against the largest entry."""
    objective = objective_of(problem)
    theta = objective.setup.start
    forward = objective.evaluate(theta, sensitivities=True, values=True, tight=True)
    found = objective.evaluate(theta, sensitivities=True, adjoint=True)
    assert (forward.adjoint[0], found.adjoint[0]) == (False, applies)
    assert_allclose(found.cost, forward.cost, rtol=1e-5)
    size = np.where(theta == 0, 1, theta)
    expected = forward.gradient[0] * size
    assert_allclose(found.gradient[0] * size, expected, 1e-5, 1e-6 * np.abs(expected).max())


def tank(t, k, full, low):
    period = mpmath.log(full / low) / k
    return full * mpmath.exp(-k * (t - period * mpmath.floor(t / period)))


def pulse(t, a, at, width):
    return a * (mpmath.erf((t - at) / width) + mpmath.erf(at / width)) * mpmath.sqrt(mpmath.pi) / 2


CLOSED_FORMS = {
    "decay": (
        "dx/dt = -k * x\nx(0) = a",
        {"k": 0.7, "a": 2},
        lambda t, k, a: a * mpmath.exp(-k * t),
    ),
    "ball": (BALL, {"g": 9.8, "h": 10, "e": 0.8}, ball),
    "tank": (
        "dx/dt = -k * x\nx(0) = full\nwhen x < low: x = full",
        {"k": 0.7, "full": 3, "low": 1},
        tank,
    ),
    "short pulse": (
        "dx/dt = a / width * exp(-((t - at) / width)^2)\nx(0) = 0",
        {"a": 2, "at": 5.1, "width": 1e-3},
        pulse,
    ),
    "a pulse of no height": (
        "dx/dt = a / width * exp(-((t - at) / width)^2)\nx(0) = 1",
        {"a": 0, "at": 5.1, "width": 1e-3},
        lambda t, **values: 1 + pulse(t, **values),
    ),
    "a branch that is over in 1e-14": (
        "dA/dt = -(p + q) * A\ndx/dt = p * A\nA(0) = 1\nx(0) = 0",
        {"p": 1e14, "q": 3e14},
        lambda t, p, q: p / (p + q) * (t > 0),
    ),
    "a path that is switched off": (
        "dA/dt = a * where(t < 1, 1, 0)\ndB/dt = A - k * B\ndx/dt = c + B\n"
        "A(0) = 0\nB(0) = 0\nx(0) = 0\nk = 0",
        {"a": 0, "c": 0.3},
        lambda t, a, c: c * t + a * (t**3 - max(t - 1, 0) ** 3) / 6,
    ),
}


@pytest.mark.parametrize("case", CLOSED_FORMS)
def test_closed_forms(case):
    text, values, exact = CLOSED_FORMS[case]

    def cost(**changed):
        return sum(
            (y - exact(t, **values | changed)) ** 2 for t, y in zip(*DATA.values(), strict=True)
        )

    expected = [
        float(mpmath.diff(lambda v: cost(**{name: v * (value or 1)}), value != 0))  # noqa: B023
        for name, value in values.items()
    ]
    # The slope by the time of the short pulse is 0, as a difference of terms that are 10⁴ each.
    found = by_adjoint(Problem(text, DATA, values, solver=Solver(rtol=1e-12)))
    assert_allclose(
        found * [v or 1 for v in values.values()], expected, atol=1e-6 * np.abs(expected).max()
    )


CHAIN = "dA/dt = -k * A\ndx/dt = k * A - m * x\nA(0) = a\nx(0) = 0.5\n"
VALUES = {"k": 0.9, "m": 0.4, "a": 3}
JUMPS = {
    "at a sample": "when t >= 2: x = x * a, A = x",
    "after a sample": "when t > 2: x = x * a",
    "at the start": "when A > 1: A = A * m",
    "at an estimated time": "when t > a * k + 0.1: A = A + t",
    "delayed": "when A < m, delay = k * x: x = x + A",
    "values at the jump": "when A < m, delay = k, values_at_trigger = false: x = x + A",
    "one sets off another": "when A < 1: x = 5 * m * x\nwhen x > 3: A = A + k * x",
    "together": "when A < 1, priority = 1: x = x * m\nwhen A < 1, priority = 0: x = x + a",
    "a coupling that ends at 0": "dB/dt = x * max(1.5 - t, 0)\nB(0) = 0\nwhen t > 4: x = B",
    "a switch": "dB/dt = where(A > 1, k, -m) + floor(x)\nB(0) = 0\nwhen t > 4: x = B",
}


@pytest.mark.parametrize("case", JUMPS)
def test_jumps(case):
    check(Problem(CHAIN + JUMPS[case], DATA, VALUES))


def test_doses_and_parameters_of_each_experiment():
    data = {name: np.tile(column, 12) for name, column in DATA.items()}
    data["run"] = np.repeat(range(12), len(TIMES))
    values = VALUES | {"a": Parameter(3, per_experiment=True), "late": 0.25}
    doses = [Dose("A", 2, time=1), Dose("A", 1, time=3, duration=0.5), Dose("x", 1, time=2)]
    check(Problem(CHAIN + "lag(A) = late", data, values, doses=doses, experiment="run"))


PRIOR = {"parameters": VALUES | {"k": Parameter(0.9, prior=(0.5, 0.2))}}
NOISES = {
    "known": {"noise": Noise(sd=0.3, known=True)} | PRIOR,
    "unknown": PRIOR,
    "estimated": {"noise": Noise(estimate=True)},
    "formula": {"noise": Noise(sd="m + k * x", known=True)},
    "log": {"noise": Noise(log=True)},
    "laplace": {"noise": Noise(distribution="laplace", estimate=True)},
    "censored": {"noise": Noise(estimate=True, limits=(0.8, 1.8))},
    "counts": {"noise": Noise(distribution="negative_binomial"), "data": DATA | {"x": range(10)}},
    "huber": {"loss": "huber"},
}
TIED = {
    "ar1": {"noise": Noise(correlation="ar1"), "data": DATA | {"t": np.arange(10.0)}},
    "fitted": {"noise": Noise(relative=0.05, relative_to="fitted")},
}


@pytest.mark.parametrize("kind", NOISES | TIED)
def test_noise(kind):
    options = {"data": DATA, "parameters": VALUES} | (NOISES | TIED)[kind]
    check(Problem(CHAIN, **options), applies=kind in NOISES)


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_stiff_binding_in_any_unit(unit):
    text = """
        A + B <-> C ; on * A * B - off * C
        C -> B + x ; k * C
        A(0) = a
        B(0) = a / 3
        C(0) = 0
        x(0) = 0
    """
    values = {"on": 1e8 / unit, "off": 1e7, "k": 0.5, "a": 2 * unit}
    check(Problem(text, DATA | {"x": DATA["x"] * unit}, values))


def test_a_decay_through_many_decades_on_a_log_scale():
    check(Problem("dx/dt = -k * x\nx(0) = a", DATA, {"k": 7, "a": 2}, noise=Noise(log=True)))


@pytest.mark.parametrize(
    "text",
    ["dx/dt = a - k * x\nx(0) = steady(1)", "dx/dt = -k * sqrt(x)\nx(0) = a"],
    ids=["steady", "runs empty"],
)
def test_what_the_tape_cannot_hold_is_left_to_forward_sensitivities(text):
    check(Problem(text, DATA, {"k": 0.9, "a": 2}), applies=False)


def test_a_failure_is_a_status():
    objective = objective_of(Problem("dx/dt = k * x^2\nx(0) = 1", DATA, {"k": 1}))
    found = objective.evaluate([1], sensitivities=True, adjoint=True)
    assert found.status[0]
    assert np.isnan(found.gradient).all()


def cascade(n):
    lines = [f"x{i} <-> x{i + 1} ; k{i} * x{i} - {1 + 1e3 * (i % 2)} * x{i + 1}" for i in range(n)]
    lines += [f"x{i}(0) = {1 + i % 3}" for i in range(n + 1)]
    values = {f"k{i}": 2 + 2e3 * (i % 2) for i in range(n)}
    return Problem("\n".join([*lines, f"x = x{n // 2} + x{n}"]), {"t": [2, 9], "x": [1, 2]}, values)


@pytest.mark.parametrize(("n", "chosen"), [(4, False), (110, True)])
def test_it_is_chosen_for_the_gradient_alone_of_a_large_model(n, chosen):
    problem = cascade(n)
    given = pyident.callables(problem)
    found = objective_of(problem).evaluate(given.start, sensitivities=True)
    assert found.adjoint[0] == chosen
    assert (given.gradient(given.start) == found.gradient[0]).all()
    expected = 2 * given.residuals(given.start) @ given.jacobian(given.start) * given.start
    assert_allclose(found.gradient[0] * given.start, expected, atol=1e-6 * np.abs(expected).max())
