"""The PEtab test suite, and published problems of the benchmark collection."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from cases import case_names, reference

import pyident
from pyident import read_petab
from pyident.problem import objective_of

pytest.importorskip("libsbml")
yaml = pytest.importorskip("yaml")

BENCHMARKS = case_names("petab/expected.json", "benchmarks")


def published(name):
    expected = reference("petab/expected.json")["benchmarks"][name]
    return read_petab(reference(f"petab/{expected['yaml']}")), expected


def simulations(problem, table):
    """The model's value for each row of a PEtab table."""
    objective, data = objective_of(problem), problem.data
    values = objective.evaluate(objective.setup.start, values=True).values[0, :, 0]
    labels = table["simulationConditionId"]
    if "preequilibrationConditionId" in table:
        labels = (table["preequilibrationConditionId"] + ":").fillna("") + labels
    replicates = table.groupby([labels, "time", "observableId"]).cumcount()
    found = []
    for label, time, name, k in zip(
        labels, table.time, table.observableId, replicates, strict=True
    ):
        row = np.flatnonzero((data["condition"] == label) & (data["time"] == time))[k]
        output = problem.outputs.index(name)
        value = values[output, row]
        found.append(np.exp(value) if problem.noise[name].log else value)
    return found


@pytest.mark.parametrize("case", [f"{k:04}" for k in range(1, 21)])
def test_format_1_cases_give_the_suites_solution(case):
    folder = reference(f"petab/test_suite/v1/{case}")
    solution = yaml.safe_load((folder / f"_{case}_solution.yaml").read_text())
    problem = read_petab(folder / f"_{case}.yaml")
    fit = pyident.evaluate(problem)
    assert fit.loglik == pytest.approx(solution["llh"], abs=solution["tol_llh"])
    assert fit.wrss == pytest.approx(solution["chi2"], abs=solution["tol_chi2"])
    table = pd.read_csv(folder / solution["simulation_files"][0], sep="\t")
    assert simulations(problem, table) == pytest.approx(
        table["simulation"].tolist(), abs=solution["tol_simulations"]
    )


def test_format_2_is_refused_by_name():
    cases = sorted(reference("petab/test_suite/v2").iterdir())
    assert cases
    for folder in cases:
        with pytest.raises(pyident.DataError, match=r"format version 2\.0\.0 is not supported"):
            read_petab(folder / f"_{folder.name}.yaml")


@pytest.mark.parametrize("name", BENCHMARKS)
def test_published_problems_give_the_reference_likelihood(name):
    problem, expected = published(name)
    fit = pyident.evaluate(problem)
    assert fit.loglik == pytest.approx(expected["llh"], abs=2e-3)
    assert fit.observations == expected["n_measurements"]
    assert len(fit.estimates) == expected["n_estimated"]


@pytest.mark.parametrize("name", BENCHMARKS)
def test_published_gradients_agree_with_differences(name):
    problem, _ = published(name)
    objective = objective_of(problem.replace(solver=pyident.Solver(rtol=1e-11)))
    theta, random = objective.setup.start, np.random.default_rng(1)
    # A parameter's unit is its size, or less where the outputs would change by more than theirs:
    # Crauste's solution blows up if the nominal values move by 1e-5.
    values = np.abs(objective.evaluate(theta, sensitivities=True, values=True).values[0])
    gains = np.nanmax(values[:, 1:] / np.nanmax(values[:, :1], axis=2, keepdims=True), axis=(0, 2))
    unit = 1 / np.maximum(gains, 1 / theta)
    # At the nominal values, which are optimal, the gradient is mostly round-off.
    theta = theta + unit * random.uniform(-0.003, 0.003, len(theta))
    slopes = objective.evaluate(theta, sensitivities=True).gradient[0] * unit
    step = 1e-4
    for direction in random.choice([-1.0, 1.0], (3, len(theta))):
        costs = objective.evaluate(theta + np.outer([-2, -1, 1, 2], step * unit * direction)).cost
        difference = costs @ [1, -8, 8, -1] / (12 * step)
        assert direction @ slopes == pytest.approx(difference, abs=1e-3 * np.abs(slopes).max())


def test_boehm_multistart_reaches_the_published_optimum():
    problem, expected = published("Boehm_JProteomeRes2014")
    # The nominal values are the optimum, so no search may start from them.
    elsewhere = {
        name: each if each.fixed else replace(each, start=1.0)
        for name, each in problem.parameters.items()
    }
    fit = pyident.fit(problem.replace(parameters=elsewhere), starts=12, seed=0)
    assert fit.loglik == pytest.approx(expected["llh"], abs=1e-3)
    assert fit.converged
    explanation = pyident.reliability(fit).explanation
    assert all(name in explanation for name in ("k_exp_hetero", "k_imp_homo"))
    assert fit.stderr[["k_exp_hetero", "k_imp_homo"]].isna().all()


def test_a_problem_that_the_petab_package_has_loaded():
    petab = pytest.importorskip("petab.v1")
    expected = reference("petab/expected.json")["benchmarks"]["Brannmark_JBC2010"]
    loaded = petab.Problem.from_yaml(reference(f"petab/{expected['yaml']}"))
    assert pyident.evaluate(read_petab(loaded)).loglik == pytest.approx(expected["llh"], abs=2e-3)
