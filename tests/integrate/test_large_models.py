"""What makes large models quick: sparse factors, shared steady starts, and work left undone."""

import pickle

import numpy as np
from numpy.testing import assert_allclose
from scipy import linalg, stats

import pyident
from pyident import Model, Noise, Parameter, Problem, Solver
from pyident.fitting.result import solution_of
from pyident.problem import objective_of


def test_a_stiff_network_with_a_hub_agrees_with_its_matrix_exponential():
    n, random = 120, np.random.default_rng(0)
    pairs = [(0, j) for j in range(1, n)] + [(j, random.integers(j)) for j in range(1, n)]
    rates = 10 ** random.uniform(-2, 3, len(pairs))
    lines = [f"x{i} -> x{j} ; k * {r} * x{i}" for (i, j), r in zip(pairs, rates, strict=True)]
    model = Model("\n".join([*lines, *(f"x{i}(0) = {int(i == 0)}" for i in range(n))]))
    matrix = np.zeros((n, n))
    for (i, j), rate in zip(pairs, rates, strict=True):
        matrix[[i, j], i] += -rate, rate
    names, solver = [f"x{i}" for i in range(n)], Solver("cvodes", rtol=1e-9)
    exact = linalg.expm(3 * matrix)[:, 0]
    assert_allclose(model.simulate([3], {"k": 1}, solver=solver)[names], [exact], atol=1e-8)
    slopes = model.sensitivities([3], {"k": 1}, solver=solver)[names]
    assert_allclose(slopes, [3 * matrix @ exact], atol=1e-7)


def test_experiments_share_a_steady_start_only_where_it_is_the_same():
    text = "dx/dt = where(t < 0, a * before, b * after) - k * x\nx(0) = steady(1)"
    before, after = np.array([1, 2, 1, 1, 2, 3.0]), np.arange(6.0)
    data = {"run": range(6), "t": np.arange(1, 7), "before": before, "after": after, "x": before}
    values = {"a": 2.0, "b": 3.0, "k": 0.5}
    problem = Problem(text, data, values, experiment="run")
    objective = objective_of(problem)
    assert list(objective.layout.steady_group) == [1, 2, 1, 1, 2, 0]
    found = objective.evaluate([[2, 3, 0.5], [4, 3, 0.5]], values=True, sensitivities=True).values
    decay = np.exp(-0.5 * data["t"])
    by_a, by_b = 2 * before * decay, 2 * after * (1 - decay)
    for a, own in zip((2, 4), found[:, 0], strict=True):
        x = a * by_a + 3 * by_b
        by_k = -2 * x - data["t"] * (a * by_a - 6 * after * decay)
        assert_allclose(own, [x, by_a, by_b, by_k], rtol=1e-6)
    own_a = problem.replace(parameters=values | {"a": Parameter(2, per_experiment=True)})
    assert not objective_of(own_a).layout.steady_group.any()


def test_a_large_model_is_evaluated_at_once_and_audited_on_demand(tmp_path):
    n, t = 33, np.arange(1.0, 41)
    lines = [f"dx{i}/dt = k{i} - x{i}\nx{i}(0) = 0" for i in range(n)]
    text = "\n".join([*lines, "y = " + " + ".join(f"x{i}" for i in range(n))])
    data = {"t": t, "y": 1 - n * np.expm1(-t)}
    problem = Problem(text, data, {f"k{i}": 1 for i in range(n)}, noise=Noise(sd=2, known=True))
    fit = pyident.evaluate(problem)
    assert_allclose(fit.loglik, 40 * stats.norm(0, 2).logpdf(1), rtol=1e-7)
    assert solution_of(fit)._solve.cache_info().misses == 0
    pyident.save(fit, tmp_path / "fit.json")
    for each in (fit, pickle.loads(pickle.dumps(fit)), pyident.load(tmp_path / "fit.json")):
        assert_allclose([each.wrss, each.loglik], [10, fit.loglik], rtol=1e-6)


def test_a_wave_that_is_switched_off_costs_no_steps():
    model = Model("dx/dt = sin(100 * pi * (t - 1000)) * where(1000 < t < 1000.01, 1, 0)\nx(0) = 0")
    found = model.simulate([2000], solver=Solver(max_steps=300))
    assert_allclose(found["x"], 2 / (100 * np.pi), rtol=1e-6)
