"""Identifiability of models, the bias from fixed parameters, and the choice of a subset."""

import math
import pickle
from dataclasses import replace
from functools import cache
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from cases import CONC, EXAMPLES, MICHAELIS_MENTEN, rate_problem, reference

import pyident
from pyident import Noise, Parameter, Problem, PyidentError, fit, identifiability, select

TABLE_6 = "z_b k_t Y_t X_ini K_st t_lag k_b z_t S_t_ini S_b_ini Y_b b K_sb".split()  # noqa: SIM905
X = np.linspace(1, 10, 12)
DECAY = "dy/dt = -k * y\ny(0) = y0\nz = y0 - y"
PARABOLA = "y = a + b * x + c * x^2"


@cache
def benzene(layout):
    problem = pyident.read_problem(EXAMPLES / "benzene_toluene.toml")
    if layout == 1:
        return problem
    return problem.replace(data=problem.data.drop(columns="X"), noise=Noise(sd=0.1))


def parabola(c, **options):
    y = 2 + 0.5 * X + np.random.default_rng(0).normal(0, 0.3, len(X))
    return Problem(PARABOLA, {"x": X, "y": y}, {"a": 1, "b": 1, "c": c}, **options)


@pytest.mark.parametrize(
    ("layout", "indices"), [(1, [11.53, 130.2, 3.87, 24.99]), (2, [11.62, 131.0, 15.7, math.inf])]
)
def test_benzene_toluene_has_the_ranking_and_the_indices_of_the_paper(layout, indices):
    result = identifiability(benzene(layout))
    assert result.ranking == (TABLE_6 if layout == 1 else [*TABLE_6[:-2], "K_sb", "b"])
    subsets = [["K_st", "k_t"], ["K_st", "k_t", "z_b"], ["Y_b", "Y_t"], TABLE_6[1:]]
    assert [result.collinearity(names) for names in subsets] == pytest.approx(indices, rel=0.01)


def test_without_biomass_data_its_scale_is_free():
    [singular] = identifiability(benzene(2)).unidentifiable(threshold=math.inf)
    starts = pd.Series({name: benzene(2).parameters[name].start for name in singular})
    relative = singular.combination["change"] / starts
    expected = {"X_ini": 1, "Y_b": 1, "Y_t": 1, "k_b": -1, "k_t": -1}
    assert dict(relative / relative["X_ini"]) == pytest.approx(expected, rel=1e-5)


def test_exact_sensitivities_match_the_reference_model():
    expected = reference("collinearity/expected.json")
    case = expected["model"]
    lines = [f"{k} = {v}" for k, v in case["definitions"].items()]
    lines += [f"d{k}/dt = {v}\n{k}(0) = {case['initial'][k]}" for k, v in case["odes"].items()]
    noise = {name: Noise(sd=size) for name, size in case["output_scale"].items()}
    problem = Problem("\n".join(lines), {"t": case["times"]}, case["values"], noise=noise)
    gamma = pd.read_csv(reference("collinearity/subsets.csv"))["gamma"]
    np.testing.assert_allclose(identifiability(problem).subsets()["gamma"], gamma, rtol=2e-5)


@pytest.mark.parametrize("form", ["by_output", "plan", "long", "sd_columns"])
def test_outputs_can_have_their_own_times_without_values(form):
    noise, at = {"y": Noise(sd=0.5), "z": Noise(sd=2)}, None
    data = long = {"t": [1, 2, 3], "output": ["y", "y", "z"]}
    if form == "sd_columns":
        data = {"t": [1, 2, 3], "a": [0.5, 0.5, np.nan], "b": [np.nan, np.nan, 2]}
        noise = {"y": Noise(sd="a"), "z": Noise(sd="b")}
    elif form != "long":
        data, at = {"t": [9]}, long if form == "plan" else {"y": [1, 2], "z": [3]}
    result = identifiability(Problem(DECAY, data, {"k": 0.3, "y0": 4}, noise=noise), at=at)
    t = np.array([1, 2, 3])
    y = 4 * np.exp(-0.3 * t)
    assert list(result.sensitivities.index) == [(1, "y"), (2, "y"), (3, "z")]
    np.testing.assert_allclose(result.sensitivities["k"], -0.3 * t * y / [0.5, 0.5, -2], rtol=1e-6)


@pytest.mark.parametrize(
    "noise",
    [Noise(relative=0.1), Noise(sd=0.1, log=True), Noise(relative=0.1, relative_to="fitted")],
)
def test_relative_noise_without_data_follows_the_model(noise):
    problem = Problem(
        MICHAELIS_MENTEN, {"conc": CONC}, {"Vm": 200, "K": 0.1}, noise={"rate": noise}
    )
    found = identifiability(problem).sensitivities
    np.testing.assert_allclose(found, np.c_[np.full(12, 10), -1 / (0.1 + CONC)])
    found = identifiability(problem, scale={"rate": 50}).sensitivities
    np.testing.assert_allclose(found["Vm"], 4 * CONC / (0.1 + CONC))


def test_relative_noise_on_a_value_of_zero():
    noise = {"y": Noise(relative=0.1)}
    always = identifiability(Problem("y = a * x", {"x": [0, 1]}, {"a": 2}, noise=noise))
    assert list(always.sensitivities["a"]) == pytest.approx([0, 10])
    with pytest.raises(PyidentError, match="noise has no size at x = 2"):
        identifiability(Problem("y = a - x", {"x": [1, 2]}, {"a": 2}, noise=noise))


def test_the_sensitivities_of_a_fit_give_its_covariance_also_with_input_noise():
    found = fit(rate_problem(noise=Noise(sd=10), input_noise={"conc": Noise(relative=0.1)}))
    result = identifiability(found)
    jacobian = (result.sensitivities / result.spread).to_numpy()
    expected = found.sigma**2 * np.linalg.inv(jacobian.T @ jacobian)
    # The fit also counts how the weights move with the parameters.
    np.testing.assert_allclose(expected, found.covariance, rtol=0.05)


def test_a_parameter_at_zero_needs_a_spread():
    with pytest.raises(PyidentError, match=r"'c' is 0.*spread="):
        identifiability(parabola(0))
    for result in (
        identifiability(parabola(0), spread={"c": 2}),
        identifiability(parabola(Parameter(0, spread=2, fixed=True))),
        identifiability(parabola(Parameter(0, lower=-4, upper=4))),
    ):
        np.testing.assert_allclose(result.sensitivities["c"], 2 * X**2)


def test_an_estimate_on_a_bound_counts_as_fixed():
    free = fit(parabola(0.1)).estimates["c"]
    side = {"lower": 0} if free < 0 else {"upper": 0}
    result = identifiability(fit(parabola(Parameter(-np.sign(free) * 0.1, **side))))
    assert result.estimated == ("a", "b")
    assert result.spread["c"] == 0.1
    assert list(result.bias().sources.index) == ["c"]


def test_a_parameter_that_cancels_has_no_effect():
    model = "y = a * x * (b + 0.1) / (3 * b + 0.3) + c\nunseen = d"
    problem = Problem(model, {"x": X, "y": X}, {"a": 1, "b": 0.7, "c": 1, "d": 1})
    result = identifiability(problem)
    assert list(result.importance["msqr"][["b", "d"]]) == [0, 0]
    assert [subset.parameters for subset in result.unidentifiable()] == [("b",), ("d",)]
    assert select(problem).parameters == ("a", "c")


def test_parameters_of_the_noise_alone_are_left_out():
    problem = rate_problem(noise=Noise(estimate=True))
    assert sorted(identifiability(fit(problem)).ranking) == ["K", "Vm"]
    assert list(select(problem).fit.estimates.index) == ["Vm", "K", "sd_rate"]


def test_a_per_experiment_parameter_has_a_column_for_each():
    run = np.repeat(["u", "v"], 6)
    data = {"x": X, "run": run, "y": X + (run == "v") + np.sin(X) / 10}
    parameters = {"a": Parameter(1, per_experiment=True, fixed=True), "b": 1}
    problem = Problem("y = a + b * x", data, parameters, experiment="run")
    result = identifiability(fit(problem))
    np.testing.assert_allclose(result.sensitivities["a[v]"], run == "v")
    assert result.collinearity(["a"]) == pytest.approx(1)
    slope = np.linalg.lstsq(X[:, None], data["y"] - np.where(run == "v", 3, 1))[0]
    assert result.sweep("a[v]", [3]).estimates["b"].to_numpy() == pytest.approx(slope)
    assert select(problem).parameters == ("a[u]", "a[v]", "b")
    # With a common offset too, one of the three has to go, and it cannot be half of a.
    both = problem.replace(model="y = a + b * x + c", parameters=parameters | {"c": 5})
    assert select(both).fixed in (("c",), ("a[u]", "a[v]"))


def test_the_shift_and_the_sweep_of_a_linear_model_are_exact():
    problem = parabola(Parameter(0.01, fixed=True, spread=0.05))
    found = fit(problem)
    result, y = identifiability(found), problem.data["y"].to_numpy()
    line = np.c_[np.ones(12), X]
    shift = -0.05 * np.linalg.lstsq(line, X**2)[0]
    bias = result.bias()
    np.testing.assert_allclose(bias.shift["c"], shift)
    np.testing.assert_allclose(bias.shift_in_stderr["c"], shift / found.stderr)
    assert bias.sources.loc["c", "matters"]

    sweep = result.sweep("c", points=5)
    np.testing.assert_allclose(sweep.profile.index, np.linspace(-0.04, 0.06, 5))
    for c, row in sweep.to_frame().iterrows():
        estimates, [wrss], *_ = np.linalg.lstsq(line, y - c * X**2)
        held = y - c * X**2 - line @ found.estimates
        np.testing.assert_allclose(row, [held @ held, wrss, *estimates], rtol=1e-7)


def test_a_prior_damps_the_shift():
    problem = parabola(Parameter(0.01, fixed=True, spread=0.05), noise=Noise(sd=0.3, known=True))
    parameters = {**problem.parameters, "b": Parameter(1, prior=(0.5, 0.02))}
    before = fit(problem.replace(parameters=parameters))
    after = fit(problem.replace(parameters=parameters | {"c": Parameter(0.06, fixed=True)}))
    shift = identifiability(before).bias().shift["c"]
    np.testing.assert_allclose(shift, after.estimates - before.estimates, rtol=1e-6)


def test_fixing_z_b_moves_k_t_and_K_st_but_hardly_the_profile():
    result = identifiability(fit(benzene(1)))
    sizes = result.bias().shift_in_stderr["z_b"].abs()
    assert set(sizes.nlargest(2).index) == {"k_t", "K_st"}
    sweep = result.sweep("z_b", [0, 0.2])
    assert sweep.conditional[0.2] > 10 * sweep.conditional[0]
    assert sweep.profile[0.2] == pytest.approx(sweep.profile[0], rel=0.02)


@pytest.mark.parametrize("layout", [1, 2])
def test_select_breaks_up_the_toluene_triple(layout):
    chosen = select(benzene(layout))
    assert {"K_st", "k_t", "z_b"} & set(chosen.fixed)
    assert chosen.status == "stable"
    assert chosen.fit.converged
    assert tuple(chosen.fit.estimates.index) == chosen.parameters
    assert identifiability(chosen.fit).collinearity(chosen.parameters) < 20
    assert str(pickle.loads(pickle.dumps(chosen))) == str(chosen)


def test_a_round_takes_the_largest_subset_that_is_highest_in_the_ranking():
    result = identifiability(benzene(1))
    table = result.subsets()
    size = table["size"][table["gamma"] < 10].max()
    first = next(c for c in combinations(result.ranking, size) if result.collinearity(c) < 10)
    assert set(select(benzene(1), threshold=10).rounds[0].parameters) == set(first)


def test_select_stops_at_a_cycle():
    # The columns are far apart at the start, k = 3, and nearly parallel at the estimate.
    x = np.linspace(0, 1, 20)
    y = 20 * (1 - np.exp(-0.05 * x)) + 1e-4 * np.sin(40 * x)
    parameters = {"a": 1, "k": Parameter(3, lower=0.01, spread=0.01)}
    problem = Problem("y = a * (1 - exp(-k * x))", {"x": x, "y": y}, parameters)
    chosen = select(problem, min_importance=0)
    assert chosen.status == "cycle"
    assert [each.parameters for each in chosen.rounds] == [("a", "k"), ("a",)]
    assert chosen.identifiability.collinearity(chosen.parameters) < 20
    assert "NOT STABLE" in str(chosen)
    limited = select(problem, min_importance=0, max_rounds=1)
    assert (limited.status, len(limited.rounds)) == ("max_rounds", 1)


def test_select_keeps_to_the_candidates_and_to_equal_bounds():
    assert select(parabola(0.1), parameters=["a", "b"]).fit.values["c"] == 0.1
    pinned = replace(Parameter(0.1, fixed=True), lower=0.1, upper=0.1)
    assert "c" not in select(parabola(pinned)).parameters
    assert "c" in identifiability(parabola(pinned)).ranking


def test_a_derivative_that_does_not_exist_is_explained():
    parameters = {"a": 1, "b": Parameter(0, fixed=True, spread=1)}
    problem = Problem("dy/dt = -a * y + b^0.5 / b\ny(0) = 1", {"t": X, "y": X}, parameters)
    with pytest.raises(pyident.ModelError, match="not finite"):
        identifiability(problem)
