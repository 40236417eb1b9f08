"""Models that are called rather than compiled, against the same models written as text."""

import gc
import pickle
import threading
import time
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from cases import CONC, MICHAELIS_MENTEN, MONOD_START, NIST, monod_problem, nist_problem
from scipy.integrate import odeint

import pyident
from pyident import Dose, Model, ModelError, Noise, Parameter, Problem, PyidentError, Solver

RNG = np.random.default_rng(4)
# The rows are neither sorted nor distinct.
RATES = {"conc": CONC[RNG.permutation(12)]}
RATES["rate"] = 210 * RATES["conc"] / (0.06 + RATES["conc"]) + RNG.normal(0, 8, 12)
START = {"Vm": 200, "K": 0.1}


def saturation(conc, Vm, K):
    assert (np.diff(conc) > 0).all()
    return Vm * conc / (K + conc)


def saturation_pair(function=saturation, parameters=START, data=RATES, **options):
    box = Model.from_black_box(function, outputs="rate")
    return [Problem(model, data, parameters, **options) for model in (box, MICHAELIS_MENTEN)]


def assert_alike(found, expected, rtol=2e-4):
    found, expected = (x.to_frame() if hasattr(x, "to_frame") else x for x in (found, expected))
    pd.testing.assert_frame_equal(found, expected, rtol=rtol, atol=1e-7)


@pytest.fixture(scope="module")
def fits():
    return [pyident.fit(problem) for problem in saturation_pair()]


ANALYSES = {
    "fit": lambda fit: fit,
    "simplex": lambda fit: pyident.fit(fit.problem, "simplex"),
    "bfgs": lambda fit: pyident.fit(fit.problem, "bfgs"),
    "starts": lambda fit: pyident.fit(fit.problem, starts=4),
    "evaluate": lambda fit: pyident.evaluate(fit.problem).covariance,
    "reliability": lambda fit: pyident.reliability(fit).hessian,
    "fit_many": lambda fit: pyident.fit_many(
        fit.problem, observations={"rate": RATES["rate"] * [[1], [2]]}, assess=True
    ),
    "monte_carlo": lambda fit: pyident.monte_carlo(fit, 20, seed=1).samples,
    "profile": lambda fit: pyident.profile(fit).intervals,
    "surface": lambda fit: pyident.surface(fit, ("Vm", "K")),
    "curvature": pyident.curvature,
    "predict": lambda fit: pyident.predict(fit, [0.5, -0.01, 0.1, 0.5], interval="prediction"),
    "invert": lambda fit: pyident.invert(fit, 150),
    "derive": lambda fit: pyident.derive(fit, "Vm / K"),
    "derive_output": lambda fit: pyident.derive(fit, "rate / Vm", at={"conc": 0.3}),
    "residuals": pyident.residuals,
    "region": lambda fit: pyident.region(fit, ("Vm", "K")),
    "compare": lambda fit: pyident.compare(
        pyident.fit(fit.problem.replace(parameters={"Vm": 1}, constants={"K": 0.1})), fit
    ),
    "identifiability": lambda fit: pyident.identifiability(fit).importance,
    "select": lambda fit: pyident.select(fit.problem),
    "design": lambda fit: pyident.design(fit.problem, {"conc": [0.01, 0.07, 0.5, 3]}, 2),
    "simulate": lambda fit: fit.problem.model.simulate([2, 1, 2], START),
    "sensitivities": lambda fit: fit.problem.model.sensitivities([2, 1, 2], START),
}


@pytest.mark.parametrize("name", ANALYSES)
def test_each_analysis_agrees_with_the_text_model(fits, name):
    assert_alike(*map(ANALYSES[name], fits), rtol=1e-3)


@pytest.mark.parametrize("name", NIST)
def test_nist_certified_values(name):
    text, case = nist_problem(name, "start2")
    predictors = tuple(n for n in text.model.unknowns if n not in case["parameters"])
    formula = compile(case["formula"].replace("^", "**"), name, "eval")

    def curve(x, b):
        return eval(
            formula,
            dict(vars(np)),
            dict(zip((*predictors, *case["parameters"]), (*x, *b), strict=True)),
        )

    model = Model.from_black_box(curve, arguments=[predictors, case["parameters"]])
    fit = pyident.fit(text.replace(model=model, solver=Solver(rtol=1e-14)))
    assert fit.converged
    np.testing.assert_allclose(fit.estimates, case["certified"], rtol=1e-4)
    if name != "Lanczos1":  # its residuals are round-off
        np.testing.assert_allclose(fit.stderr, case["certified_sd"], rtol=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"noise": Noise(log=True)},
        {"noise": Noise(sd=3, relative=0.05, relative_to="fitted")},
        {"noise": Noise(sd="1 + rate / 20 + conc", known=True)},
        {"noise": Noise(estimate=True)},
        {"loss": "huber"},
        {"parameters": {"Vm": Parameter(200, fixed=True), "K": Parameter(0.1, scale="log")}},
        {"parameters": {"Vm": Parameter(190, upper=190), "K": Parameter(0, lower=0)}},
        {"parameters": {"Vm": 1e-12, "K": 0.1}},
        {"parameters": {"Vm": 200}, "constants": {"K": 0.06}},
    ],
)
def test_noise_and_parameter_options_agree_with_the_text_model(options):
    box, text = map(pyident.fit, saturation_pair(**options))
    assert box.converged
    assert_alike(box, text, rtol=1e-3)
    assert pyident.reliability(box).verdict == pyident.reliability(text).verdict


def monod_simulator(t, mu_max, Ks, Y, Kd):
    def slope(y, _):
        growth = mu_max * y[0] / (Ks + y[0]) * y[1]
        return -growth / Y, growth - Kd * y[1]

    states = odeint(slope, [10, 0.1], [0, *t], rtol=1e-10, atol=1e-12)[1:]
    return {"X": states[:, 1], "S": states[:, 0]}


def test_a_wrapped_simulator_gives_the_fit_and_verdict_of_the_ode_model():
    text = monod_problem()
    box = text.replace(model=Model.from_black_box(monod_simulator, outputs=["S", "X"]))
    assert box.model.unknowns == tuple(MONOD_START)
    fits = pyident.fit(box), pyident.fit(text)
    assert_alike(*fits)
    found, expected = map(pyident.reliability, fits)
    assert found.verdict == expected.verdict == "reliable"
    np.testing.assert_allclose(found.radii, expected.radii, rtol=1e-3)


def decay(t, dose, k, V):
    assert isinstance(dose, float)
    return dose / V * np.exp(-k * t), dose * (1 - np.exp(-k * t))


def test_experiments_conditions_gaps_and_negative_times():
    t, dose = np.tile([3.0, -1, 1, 7, 2, np.nan], 2), np.repeat([10.0, 30], 6)
    data = {"time": t + 5, "dose": dose, "run": np.repeat(["a", "b"], 6)}
    rng = np.random.default_rng(0)
    data["c"] = dose / 2 * np.exp(-0.3 * t) + rng.normal(0, 0.1, 12)
    data["gone"] = np.where(t > 1, dose * (1 - np.exp(-0.3 * t)) + rng.normal(0, 0.1, 12), np.nan)
    text = "c = dose / V * exp(-k * t)\ngone = dose * (1 - exp(-k * t))"
    parameters = {"k": 0.2, "V": Parameter(1, per_experiment=True)}
    fits = [
        pyident.fit(Problem(model, data, parameters, experiment="run", t0=5))
        for model in (Model.from_black_box(decay, outputs=["c", "gone"]), text)
    ]
    assert_alike(*fits)
    at = {"time": [6, 4, 9], "dose": [1, 2, 1], "run": "b"}
    assert_alike(*(pyident.predict(fit, at) for fit in fits))
    apart = [fit.problem.replace(experiment=None, parameters={"k": 0.2, "V": 1}) for fit in fits]
    assert_alike(*(pyident.fit_many(problem, by="run").estimates for problem in apart))


def test_several_predictors_a_vector_of_parameters_and_an_input():
    rng = np.random.default_rng(0)
    data = {"t": np.arange(9.0), "x": rng.normal(size=9), "y": rng.normal(size=9)}
    box = Model.from_black_box(
        lambda z, p: p[0] * z[0] + p[1] * z[1], arguments=[("x", "u"), ("a", "b")]
    )
    inputs = {"u": ([0, 3, 8], [1, 5, 2])}
    fit = pyident.fit(Problem(box, data, {"a": 1, "b": 1}, inputs=inputs))
    design = np.column_stack([data["x"], np.interp(data["t"], *inputs["u"])])
    np.testing.assert_allclose(fit.estimates, np.linalg.lstsq(design, data["y"])[0], rtol=1e-5)


def test_a_column_among_the_numbers_gets_a_call_for_each_of_its_values():
    calls = []

    def scaled(x, a, z):
        calls.append((z, x.tolist()))
        return a * x + z

    at = {"x": [3, 1, 2, 1, 3], "z": [20, 10, 20, 10, 10]}
    found = Model.from_black_box(scaled).simulate(at, {"a": 2})
    assert found["y"].tolist() == [26, 12, 24, 12, 16]
    assert calls == [(10, [1, 3]), (20, [2, 3])]


def peak(x, place, width, height, floor):
    return floor + height * np.exp(-(((x - place) / width) ** 2))


@pytest.mark.parametrize("place", [0, 1e-12, 450, 1e6])
def test_sensitivities_do_not_rest_on_the_size_of_a_parameter(place):
    values = {"place": place, "width": 2, "height": 3, "floor": 1e-9}
    x = place + np.linspace(-5, 5, 11)
    text = Model("y = floor + height * exp(-((x - place) / width)^2)")
    found, exact = (m.sensitivities(x, values) for m in (Model.from_black_box(peak), text))
    np.testing.assert_allclose(found, exact, atol=1e-5)


def test_rtol_states_the_accuracy_of_a_rough_function():
    def rough(conc, Vm, K):
        return saturation(conc, Vm, K) * (1 + 1e-5 * np.sin(1e9 * (K + Vm + conc)))

    box, text = saturation_pair(rough)
    found = pyident.fit(box.replace(solver=Solver(rtol=1e-5)))
    assert found.converged
    expected = pyident.fit(text)
    np.testing.assert_allclose(found.estimates, expected.estimates, rtol=1e-2)
    np.testing.assert_allclose(found.stderr, expected.stderr, rtol=1e-2)


def test_a_kink_at_the_estimate_is_noticed():
    data = {"x": [1.0, 2, 3, 4], "y": [-1.0, -2.1, -2.9, -4]}
    problem = Problem(Model.from_black_box(lambda x, a: max(3 * a - 3, 1 - a) * x), data, {"a": 1})
    assert pyident.reliability(pyident.evaluate(problem)).verdict == "not_smooth"


def test_nan_rejects_a_point_and_an_edge_of_the_domain_is_differenced_from_one_side():
    def partial(conc, Vm, K):
        return saturation(conc, Vm, K) if 0.02 <= K <= 2 else np.nan

    box, text = map(pyident.fit, saturation_pair(partial, {"Vm": 200, "K": 2}))
    assert_alike(box, text, rtol=1e-3)
    with pytest.raises(ModelError, match=r"partial gives no finite value here.*K = 3"):
        pyident.fit(saturation_pair(partial, {"Vm": 200, "K": 3})[0])


@pytest.mark.parametrize("thread_safe", [False, True])
def test_an_exception_arrives_as_itself(thread_safe):
    error, calls = LookupError("no licence"), []

    def failing(conc, Vm, K):
        calls.append(K)
        if len(calls) == 60:
            raise error
        return saturation(conc, Vm, K)

    model = Model.from_black_box(failing, outputs="rate", thread_safe=thread_safe)
    problem = Problem(model, RATES, START)
    with pytest.raises(LookupError) as caught:
        pyident.fit(problem, starts=20, workers=2)
    assert caught.value is error
    assert pyident.fit(problem).converged


def test_calls_never_overlap_unless_the_function_is_thread_safe():
    inside = threading.Lock()

    def exclusive(conc, Vm, K):
        assert inside.acquire(blocking=False)
        time.sleep(1e-5)
        inside.release()
        return saturation(conc, Vm, K)

    problem = saturation_pair(exclusive)[0]
    with ThreadPoolExecutor(3) as pool:
        fits = list(pool.map(lambda _: pyident.fit(problem, starts=4, workers=2), range(3)))
    assert all(fit.converged for fit in fits)


def test_a_black_box_pickles_has_no_text_and_is_collected(fits):
    model = fits[0].problem.model
    assert (model.text, model.states, str(model)) == (None, (), "rate = saturation(conc, Vm, K)")
    copy = pickle.loads(pickle.dumps(fits[0]))
    assert copy.problem.model == model != Model.from_black_box(peak)
    assert_alike(pyident.fit(copy.problem), fits[1])

    def cyclic(conc, Vm, K):
        return saturation(conc, Vm, K)

    cyclic.fit = pyident.fit(saturation_pair(cyclic)[0])
    alive = weakref.ref(cyclic)
    del cyclic
    gc.collect()
    assert alive() is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"input_noise": {"conc": Noise(sd=0.01)}}, "input_noise needs exact derivatives"),
        ({"doses": [Dose("rate", 1)]}, "not a state"),
        ({"parameters": {"Vm": 1}}, "'K' is not a parameter"),
        ({"function": lambda conc, Vm, K: conc[1:]}, r"shape \(5,\).*6 value"),
        ({"function": lambda conc, Vm, K: None}, "returned None"),
        ({"function": lambda conc, Vm, K: conc * 1j}, "real numbers"),
        ({"function": lambda conc, Vm, K: {"y": conc}}, "but not rate"),
        ({"function": lambda conc, *p: conc}, "does not name its arguments"),
        ({"function": lambda conc, rate: conc}, "names two things"),
        ({"function": lambda conc, t: conc}, "its own meaning"),
    ],
)
def test_what_cannot_work_is_refused(options, message):
    with pytest.raises(PyidentError, match=message):
        pyident.fit(saturation_pair(**options)[0])
