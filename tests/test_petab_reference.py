"""The PEtab test suite, and published problems of the benchmark collection."""

import numpy as np
import pandas as pd
import pytest
from cases import case_names, reference

import pyident
from pyident.exchange import read_petab
from pyident.problems.problem import objective_of

pytest.importorskip("libsbml")
yaml = pytest.importorskip("yaml")

BENCHMARKS = case_names("petab/expected.json", "benchmarks")


def published(name):
    expected = reference("petab/expected.json")["benchmarks"][name]
    return read_petab(reference(f"petab/{expected['yaml']}")), expected


def simulations(problem, table):
    """The model's value for each row of a PEtab table."""
    objective, data = objective_of(problem), problem.data
    values = objective.evaluate(objective.setup.start, values=True).values[0, :, 0, 0]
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
