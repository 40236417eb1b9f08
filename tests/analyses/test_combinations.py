"""Each analysis with each feature. Every variant is the same problem in disguise, so its answers
must be those of the plain one, which the other tests check against outside values.
"""

import numpy as np
import pandas as pd
import pytest

import pyident
from pyident import Model, Noise, Parameter, Problem, PyidentError

pytestmark = pytest.mark.filterwarnings("error")

T = np.linspace(0.5, 8, 16)
DATA = pd.DataFrame({"t": T, "run": np.repeat(["A", "B"], 8)})
DATA["y"] = 5 * np.exp(-0.4 * T) + np.random.default_rng(0).normal(0, 0.1, 16)
ODE = "dx/dt = -k * x\nx(0) = a * dose\ny = x + c"
START = {"a": 4, "k": 0.5}
PLAIN = Problem(ODE, DATA, START, constants={"c": 0.4, "dose": 1}, noise=Noise(sd=0.1))
NAMES = list(START)


def curve(t, a, k, c, dose):
    return a * dose * np.exp(-k * t) + c


def with_c(parameter):
    return PLAIN.replace(parameters=START | {"c": parameter}, constants={"dose": 1})


VARIANTS = {
    "experiments": lambda: PLAIN.replace(
        data=DATA.assign(dose=1), constants={"c": 0.4}, experiment="run"
    ),
    "input noise": lambda: PLAIN.replace(
        input_noise={"dose": Noise(sd=1e-7), "x(0)": Noise(sd=1e-7)}
    ),
    "log scales": lambda: PLAIN.replace(
        parameters={n: Parameter(v, scale="log") for n, v in START.items()}
    ),
    "active bound": lambda: with_c(Parameter(0.4, lower=0.4, upper=0.4 + 1e-9)),
    "fixed": lambda: with_c(Parameter(0.4, fixed=True)),
    "black box": lambda: PLAIN.replace(model=Model.from_black_box(curve)),
    "loaded": lambda: PLAIN,
}


def ends(result):
    return [result.value, result.se, result.lower, result.upper]


def batch(fit):
    sets = {"y": DATA["y"].to_numpy() * [[1], [1.1]]}
    found = pyident.fit_many(fit.problem, observations=sets, assess=True)
    return [found.estimates[NAMES], found.stderr[NAMES], found.verdict.cat.codes]


def comparison(fit):
    held = {**fit.problem.parameters, "k": Parameter(0.45, fixed=True)}
    table = pyident.compare(fit, pyident.fit(fit.problem.replace(parameters=held))).table
    return [table["wrss"], table["loglik"], table["verdict"] == "reliable"]


def reliability(fit):
    result = pyident.reliability(fit)
    return [result.radii, result.threshold, result.stderr[NAMES], result.verdict == "reliable"]


ANALYSES = {
    "fit": lambda fit: [fit.estimates[NAMES], fit.confint().loc[NAMES], fit.loglik],
    "multistart": lambda fit: [pyident.fit(fit.problem, starts=5).estimates[NAMES]],
    "fit_many": batch,
    "reliability": reliability,
    "curvature": lambda fit: [pyident.curvature(fit).to_frame()],
    "jackknife": lambda fit: [pyident.monte_carlo(fit, method="jackknife").stderr[NAMES]],
    "monte_carlo": lambda fit: [pyident.monte_carlo(fit, 30).samples[NAMES]],
    "profile": lambda fit: [pyident.profile(fit).intervals.loc[NAMES]],
    "region": lambda fit: [pyident.region(fit, NAMES, points=8).extent],
    "surface": lambda fit: [pyident.surface(fit, NAMES, points=3).wrss],
    "predict": lambda fit: [pyident.predict(fit, [1, 9], "prediction").iloc[:, -4:]],
    "predict by profile": lambda fit: [pyident.predict(fit, [9], method="profile").iloc[:, -4:]],
    "derive": lambda fit: ends(pyident.derive(fit, "log(2) / k", method="profile")),
    "invert": lambda fit: ends(pyident.invert(fit, 2.5)),
    "residuals": lambda fit: [pyident.residuals(fit).table[["standardised", "cooks_distance"]]],
    "compare": comparison,
    "identifiability": lambda fit: [pyident.identifiability(fit).collinearity(NAMES)],
    "callables": lambda fit: [pyident.callables(fit).cost(fit.estimates)],
}


@pytest.fixture(scope="module")
def answers():
    fit = pyident.fit(PLAIN)
    return {name: analysis(fit) for name, analysis in ANALYSES.items()}


@pytest.fixture(scope="module", params=list(VARIANTS))
def fit(request, tmp_path_factory):
    found = pyident.fit(VARIANTS[request.param]())
    if request.param != "loaded":
        return found
    pyident.save(found, path := tmp_path_factory.mktemp("saved") / "fit.pyident")
    return pyident.load(path)


@pytest.mark.parametrize("analysis", list(ANALYSES))
def test_the_answer_is_that_of_the_plain_problem(fit, analysis, answers):
    for found, expected in zip(ANALYSES[analysis](fit), answers[analysis], strict=True):
        np.testing.assert_allclose(
            np.asarray(found, float), np.asarray(expected, float), rtol=2e-4, atol=1e-5
        )


def test_select_finds_the_rate_and_the_amount(fit):
    assert set(NAMES) <= set(pyident.select(fit.problem).fit.estimates.index)


def test_design_lowers_the_errors_or_says_why_it_cannot(fit):
    candidates = {"t": [0.1, 1, 2.5, 10]}
    try:
        chosen = pyident.design(fit, candidates, 3)
    except PyidentError as error:
        assert "input_covariance" in str(error)
        assert fit.problem.constants.keys() == {"c", "dose"}
    else:
        assert (chosen.stderr["after"][NAMES] < chosen.stderr["before"][NAMES]).all()


def test_the_print_and_the_plot_show_the_fit(fit):
    assert "converged" in str(fit)
    curves = [
        line for axes in pyident.plot(fit).axes for line in axes.lines if len(line.get_xdata()) > 16
    ]
    t, y = curves[0].get_data()
    np.testing.assert_allclose(y, curve(t, *fit.estimates[NAMES], 0.4, 1), rtol=1e-5)
