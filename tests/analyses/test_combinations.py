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
# Each refill doubles x, at a time that depends on the parameters, and halves its share in y.
REFILLED = (
    ODE.replace("y = x", "y = w * x") + "\ndw/dt = 0\nw(0) = 1\nwhen x < 2: x = 2 * x, w = w / 2"
)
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
    "negligible input noise": lambda: PLAIN.replace(
        input_noise={"dose": Noise(sd=1e-7), "x(0)": Noise(sd=1e-7)}
    ),
    "log scales": lambda: PLAIN.replace(
        parameters={n: Parameter(v, scale="log") for n, v in START.items()}
    ),
    "active bound": lambda: with_c(Parameter(0.4, lower=0.4, upper=0.4 + 1e-9)),
    "fixed": lambda: with_c(Parameter(0.4, fixed=True)),
    "black box": lambda: PLAIN.replace(model=Model.from_black_box(curve)),
    "events": lambda: PLAIN.replace(model=REFILLED),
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


# An offset that is read anew for each row adds its variance to that of the output. It acts only
# between the times 3 and 8.5, away from the predictions, whose inputs count as exact.
INPUT_IGNORED = PLAIN.replace(
    model=f"{ODE} + where(3 < t < 8.5, offset, 0)",
    data=DATA.assign(offset=0.0),
    noise=Noise(sd=0.1, known=True),
)
NOISY_INPUT = INPUT_IGNORED.replace(input_noise={"offset": Noise(sd=0.3)})
VARIANCES_ADDED = INPUT_IGNORED.replace(
    noise=Noise(sd="sqrt(0.1^2 + where(3 < t < 8.5, 0.3^2, 0))", known=True)
)
# A constant that is read once is a parameter with that reading as its prior.
KNOWN = PLAIN.replace(noise=Noise(sd=0.1, known=True), constants={"c": 0.4, "dose": 1})
NOISY_CONSTANT = KNOWN.replace(input_noise={"c": Noise(sd=0.1)})
WITH_PRIOR = with_c(Parameter(0.4, prior=(0.4, 0.1))).replace(noise=KNOWN.noise)

INPUT_ANALYSES = ANALYSES | {
    "monte_carlo": lambda fit: [pyident.monte_carlo(fit, 2000).stderr[NAMES]],
    # An sd that is an expression adds a constant to the cost.
    "callables": lambda fit: [
        np.diff([pyident.callables(fit).cost(fit.estimates * step) for step in (1, 1.1)])
    ],
    "select": lambda fit: [pyident.select(fit.problem).fit.estimates[NAMES]],
    "design": lambda fit: [pyident.design(fit, {"t": [0.1, 1, 4, 6, 10]}, 3).stderr],
    "estimates": lambda fit: [fit.estimates[NAMES], fit.confint().loc[NAMES]],
}


def assert_input_noise_counts(analysis, noisy, equivalent):
    """The answer is that of the equivalent problem, and without the input noise it is not."""
    # Simulations draw other numbers: the ratio of two sds of 2,000 samples has an sd of 2.2%.
    rtol = 0.07 if analysis == "monte_carlo" else 2e-4
    found, ignored, expected = (
        np.concatenate(
            [np.ravel(part).astype(float) for part in INPUT_ANALYSES[analysis](pyident.fit(each))]
        )
        for each in (noisy, noisy.replace(input_noise=None), equivalent)
    )
    np.testing.assert_allclose(found, expected, rtol=rtol, atol=1e-5)
    assert not np.allclose(ignored, expected, rtol=2 * rtol, atol=2e-5, equal_nan=True)


@pytest.mark.parametrize("analysis", [*ANALYSES, "select", "design"])
def test_noise_on_a_predictor_adds_to_the_variance(analysis):
    assert_input_noise_counts(analysis, NOISY_INPUT, VARIANCES_ADDED)


# The others count the parameters, or take the constant's estimate in place of its reading. A
# jackknife sees a prior, but not a shared input.
@pytest.mark.parametrize(
    "analysis",
    ["estimates", "multistart", "fit_many", "monte_carlo", "profile", "derive", "select"],
)
def test_noise_on_a_constant_is_a_prior_on_it(analysis):
    assert_input_noise_counts(analysis, NOISY_CONSTANT, WITH_PRIOR)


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
