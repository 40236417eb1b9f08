"""Groups with parameters of their own, against full matrices from NumPy and SciPy."""

from functools import partial

import numpy as np
import pytest
from scipy.linalg import eigvalsh
from scipy.optimize import least_squares

import pyident
from pyident import Noise, Parameter, Problem

own = partial(Parameter, per_experiment=True)
GROUPS, TIMES = 12, np.linspace(0, 11, 9)
MODELS = {
    "algebraic": "y = base + a * exp(-k * t) + drift * t",
    "ode": "dx/dt = -k * x\nx(0) = a\ny = base + x + drift * t",
}
START = {"base": 0.5, "a": own(7), "drift": 0.0, "k": own(0.25)}


def decays(groups=GROUPS, seed=0):
    rng = np.random.default_rng(seed)
    a, k = rng.uniform(8, 12, (groups, 1)), rng.uniform(0.2, 0.5, (groups, 1))
    y = 1 + a * np.exp(-k * TIMES) + 0.1 * rng.standard_normal((groups, len(TIMES)))
    return {
        "run": np.arange(groups).repeat(len(TIMES)),
        "t": np.tile(TIMES, groups),
        "y": y.ravel(),
    }


def by_hand(table, theta):
    """The residuals, the model's Jacobian and the Hessian of their sum of squares."""
    groups = (len(theta) - 2) // 2
    t, rows = table["t"], np.arange(len(table["t"]))
    of_a, of_k = 1 + table["run"], 2 + groups + table["run"]
    a, decay = theta[of_a], np.exp(-theta[of_k] * t)
    residuals = table["y"] - theta[0] - a * decay - theta[1 + groups] * t
    jacobian = np.zeros((len(t), len(theta)))
    jacobian[:, 0], jacobian[:, 1 + groups] = 1, t
    jacobian[rows, of_a], jacobian[rows, of_k] = decay, -a * t * decay
    hessian = jacobian.T @ jacobian
    np.add.at(hessian, (of_k, of_k), -residuals * a * t * t * decay)
    for places in ((of_a, of_k), (of_k, of_a)):
        np.add.at(hessian, places, residuals * t * decay)
    return residuals, jacobian, 2 * hessian


def least(table, fit, **options):
    theta = fit.estimates.to_numpy() * 0.99
    return least_squares(
        lambda x: by_hand(table, x)[0],
        np.clip(theta, *options.get("bounds", (-np.inf, np.inf))),
        lambda x: -by_hand(table, x)[1],
        **options,
        **dict.fromkeys(("xtol", "ftol", "gtol"), 1e-14),
    )


def assert_close_in_scale(found, expected, share):
    sizes = np.sqrt(np.diag(expected))
    assert (np.abs(np.asarray(found) - expected) <= share * np.outer(sizes, sizes)).all()


@pytest.mark.parametrize(("kind", "groups"), [("algebraic", 12), ("ode", 12), ("algebraic", 200)])
def test_the_estimate_its_covariance_and_its_hessian(kind, groups):
    table = decays(groups)
    fit = pyident.fit(Problem(MODELS[kind], table, START, experiment="run"))
    residuals, jacobian, hessian = by_hand(table, fit.estimates.to_numpy())
    fisher, variance = jacobian.T @ jacobian, residuals @ residuals / fit.dof
    assert (np.abs(np.linalg.solve(fisher, jacobian.T @ residuals)) < 1e-3 * fit.stderr).all()
    assert_close_in_scale(fit.covariance, variance * np.linalg.inv(fisher), 1e-5)

    found = pyident.reliability(fit)
    assert found.verdict == "reliable"
    assert "minimum" in str(found)
    assert_close_in_scale(found.fisher, fisher / variance, 1e-5)
    assert_close_in_scale(found.hessian, hessian, 1e-5)
    assert_close_in_scale(found.covariance, 2 * variance * np.linalg.inv(hessian), 1e-5)
    np.testing.assert_allclose(found.radii, eigvalsh(hessian / 2, fisher)[::-1] ** -0.5, rtol=1e-5)


@pytest.mark.parametrize(
    "of_each",
    [{"k"}, {"base", "a", "k"}, {"base", "a", "drift", "k"}],
    ids=lambda names: len(names),
)
def test_the_radii_for_blocks_and_borders_of_any_size(of_each):
    start = {"base": 0.5, "a": 7, "drift": 0.0, "k": 0.25}
    start = {name: own(value) if name in of_each else value for name, value in start.items()}
    fit = pyident.fit(Problem(MODELS["algebraic"], decays(17), start, experiment="run"))
    found = pyident.reliability(fit)
    expected = eigvalsh(found.hessian / 2, found.fisher * fit.sigma**2)[::-1] ** -0.5
    np.testing.assert_allclose(found.radii, expected, rtol=1e-7)


def test_the_hessian_of_a_black_box():
    def decay(t, base, a, drift, k):
        return base + a * np.exp(-k * np.asarray(t)) + drift * t

    table = decays(8)
    fit = pyident.fit(Problem(pyident.Model.from_black_box(decay), table, START, experiment="run"))
    hessian = by_hand(table, fit.estimates.to_numpy())[2]
    assert_close_in_scale(pyident.reliability(fit).hessian, hessian, 1e-5)


def written_out(start, groups=GROUPS):
    """The same model with a name for each entry of θ, and so with full matrices."""
    parameters, lines = {}, []
    for name, parameter in start.items():
        if not getattr(parameter, "per_experiment", False):
            parameters[name] = parameter
            continue
        alone = Parameter(**vars(parameter) | {"per_experiment": False})
        parameters |= {f"{name}{g}": alone for g in range(groups)}
        lines.append(
            f"{name} = " + " + ".join(f"where(run == {g}, {name}{g}, 0)" for g in range(groups))
        )
    return "\n".join([*lines, MODELS["algebraic"]]), parameters


@pytest.mark.parametrize(
    ("changes", "noise"),
    [
        ({}, Noise()),
        ({"k": own(0.25, upper=0.3)}, Noise(sd=0.1, known=True)),
        ({"k": own(0.25, scale="log", prior=(0.3, 0.02))}, Noise(estimate=True)),
    ],
)
def test_every_check_agrees_with_the_same_model_written_out(changes, noise):
    table, start = decays(), START | changes
    text, parameters = written_out(start)
    grouped, full = (
        pyident.reliability(pyident.fit(Problem(model, table, p, noise=noise, experiment="run")))
        for model, p in ((MODELS["algebraic"], start), (text, parameters))
    )
    for name in ("estimates", "stderr"):
        np.testing.assert_allclose(getattr(grouped.fit, name), getattr(full.fit, name), rtol=1e-5)
    assert grouped.fit.loglik == pytest.approx(full.fit.loglik)
    np.testing.assert_allclose(grouped.radii, full.radii, rtol=1e-6)
    checks = grouped.checks[["figure", "limit"]]
    np.testing.assert_allclose(checks, full.checks.loc[checks.index, checks.columns], atol=1e-5)


def test_many_groups_end_on_their_bounds():
    table = decays(40)
    start = START | {"a": own(7, upper=10), "k": own(0.32, lower=0.3, upper=0.4)}
    fit = pyident.fit(Problem(MODELS["algebraic"], table, start, experiment="run"), "lm")
    bounds = np.array(pyident.callables(fit.problem).bounds, dtype=float).T
    bounds = np.where(np.isnan(bounds), [[-np.inf], [np.inf]], bounds)
    assert fit.converged
    assert (fit.parameter_status != "estimated").sum() > 30
    assert fit.wrss == pytest.approx(2 * least(table, fit, bounds=bounds).cost, rel=1e-8)


def test_a_group_with_one_observation_spoils_no_other():
    table = decays()
    kept = (table["run"] != 3) | (table["t"] == TIMES[2])
    table = {name: column[kept] for name, column in table.items()}
    fit = pyident.fit(Problem(MODELS["algebraic"], table, START, experiment="run"))
    _, jacobian, _ = by_hand(table, fit.estimates.to_numpy())
    stderr = np.sqrt(np.diag(np.linalg.pinv(jacobian.T @ jacobian, 1e-12)) * fit.sigma**2)
    assert fit.converged
    assert fit.wrss == pytest.approx(2 * least(table, fit).cost)
    assert pyident.reliability(fit).undetermined == ("a[3]", "k[3]")
    np.testing.assert_allclose(fit.stderr.dropna(), stderr[fit.stderr.notna()], rtol=1e-6)


def test_a_shared_factor_that_all_groups_make_up_for():
    table = decays()
    plain = pyident.fit(Problem(MODELS["algebraic"], table, START, experiment="run"))
    model = MODELS["algebraic"].replace("a *", "gain * a *")
    fit = pyident.fit(Problem(model, table, START | {"gain": 1.1}, experiment="run"))
    assert fit.converged
    assert fit.wrss == pytest.approx(plain.wrss)
    assert set(pyident.reliability(fit).undetermined) == {
        "gain",
        *(f"a[{g}]" for g in range(GROUPS)),
    }
    seen = fit.stderr.dropna()
    np.testing.assert_allclose(seen / fit.sigma, plain.stderr[seen.index] / plain.sigma, rtol=1e-6)


@pytest.mark.slow
def test_a_profile_and_a_prediction_agree_with_the_model_written_out():
    table = decays()
    text, parameters = written_out(START)
    grouped = pyident.fit(Problem(MODELS["algebraic"], table, START, experiment="run"))
    full = pyident.fit(Problem(text, table, parameters, experiment="run"))
    np.testing.assert_allclose(
        pyident.profile(grouped, ["k[5]"]).intervals,
        pyident.profile(full, ["k5"]).intervals,
        rtol=1e-4,
    )
    rows = {"run": [7, 2, 2], "t": [1.5, 1.5, 20]}
    found, expected = (pyident.predict(f, rows).iloc[:, -4:] for f in (grouped, full))
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_a_jump_in_one_group_is_found():
    table = decays()
    model = MODELS["algebraic"] + " + where(k > 5, 1, 0)"
    fit = pyident.fit(Problem(model, table, START, experiment="run"))
    assert pyident.reliability(fit).checks.loc["jump", "passed"]
    moved = fit.problem.replace(model=model.replace("k > 5", f"k > {fit.estimates['k[4]']:.17g}"))
    assert not pyident.reliability(pyident.evaluate(moved, fit.estimates)).checks.loc[
        "jump", "passed"
    ]


@pytest.mark.parametrize("method", ["auto", "cvodes"])
def test_threads_that_share_the_experiments_change_no_bit(method):
    problem = Problem(
        MODELS["ode"], decays(150), START, experiment="run", solver={"method": method}
    )
    one, three = (pyident.fit(problem, workers=n) for n in (1, 3))
    assert one.estimates.equals(three.estimates)
    assert one.covariance.equals(three.covariance)
