"""The PEtab test suite, and published problems of the benchmark collection."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from cases import case_names, reference
from scipy.stats import norm

import pyident
from pyident import read_petab
from pyident.petab_sbml.document import read_document
from pyident.problem import objective_of

pytest.importorskip("libsbml")
yaml = pytest.importorskip("yaml")

BENCHMARKS = case_names("petab/expected.json", "benchmarks")


def published(name):
    expected = reference("petab/expected.json")["benchmarks"][name]
    return read_petab(reference(f"petab/{expected['yaml']}")), expected


def written(fit, source, folder):
    pyident.write_petab(fit, source, folder)
    return pd.read_csv(folder / "simulations.tsv", sep="\t")


SUITE = [("v1", f"{k:04}") for k in range(1, 21)]
SUITE += [("v2", f"{k:04}") for k in range(1, 33) if k != 19]


@pytest.mark.filterwarnings("ignore:.*widened to hold it")
@pytest.mark.parametrize(("version", "case"), SUITE)
def test_cases_give_the_suites_solution(version, case, tmp_path):
    folder = reference(f"petab/test_suite/{version}/{case}")
    solution = yaml.safe_load((folder / f"_{case}_solution.yaml").read_text())
    fit = pyident.evaluate(read_petab(folder / f"_{case}.yaml"))
    assert fit.loglik == pytest.approx(solution["llh"], abs=solution["tol_llh"])
    assert fit.wrss == pytest.approx(solution["chi2"], abs=solution["tol_chi2"])
    expected = pd.read_csv(folder / solution["simulation_files"][0], sep="\t")["simulation"]
    found = written(fit, folder / f"_{case}.yaml", tmp_path)["simulation"]
    assert found.tolist() == pytest.approx(expected.tolist(), abs=solution["tol_simulations"])


@pytest.mark.parametrize("case", ["0024", "0025"])
def test_format_2_priors_are_those_of_the_petab_package(case):
    source = pytest.importorskip("petab.v2").Problem.from_yaml(
        reference(f"petab/test_suite/v2/{case}/_{case}.yaml")
    )
    objective = objective_of(read_petab(source))
    for j, name in enumerate(objective.setup.estimated):
        if (prior := source[name].prior_dist) is not None:
            points = np.tile(objective.setup.start, (3, 1))
            points[:, j] = 3.2, 4, 4.9
            expected = -2 * np.diff(np.log(prior.pdf(points[:, j])))
            assert np.diff(objective.evaluate(points).cost) == pytest.approx(expected, abs=1e-6), (
                name
            )


# Other tools made the reference, and are trusted to this share: 100 times their usual rtol, 1e-8.
SHARE = 1e-6
CHEN = "Chen_MSB2009"
LARGE = ("Raimundez", "Salazar", "Smith")
MORE = [
    pytest.param(name, marks=[pytest.mark.slow] * str(name).startswith(LARGE))
    for name in case_names("petab/more/expected.json", "benchmarks")
    if name != CHEN
]


def table_of(name):
    return pd.read_csv(reference(f"petab/more/{name}/simulatedData_{name}.tsv"), sep="\t")


def assert_same_simulations(found, table):
    keys = ["observableId", "simulationConditionId", "time"]
    found, table = (each.groupby(keys)["simulation"].mean() for each in (found, table))
    sizes = table.abs().groupby("observableId").transform("max")
    assert (abs(found - table) <= SHARE * sizes).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", MORE)
def test_more_published_problems_give_their_figure_or_table(name, tmp_path):
    path = reference(f"petab/more/{name}/{name}.yaml")
    fit = pyident.evaluate(read_petab(path))
    if (expected := reference("petab/more/expected.json")["benchmarks"][name]["llh"]) is None:
        assert_same_simulations(written(fit, path, tmp_path), table_of(name))
    else:
        assert fit.loglik == pytest.approx(expected, rel=SHARE, abs=1e-3)


@pytest.mark.slow
def test_chen_gives_its_table(tmp_path):
    """The table was made with the SBML file's values, which the parameter table rounds to 3 digits.

    The reference's log L belongs to neither: it is 15,000 above what the table itself gives.
    """
    path, table = reference(f"petab/more/{CHEN}/{CHEN}.yaml"), table_of(CHEN)
    problem = read_petab(path)
    document = read_document(path.with_name(f"model_{CHEN}.xml"))
    values = {each.getId(): each.getValue() for each in document.getModel().getListOfParameters()}
    values = {name: values.get(name, each.start) for name, each in problem.parameters.items()}
    nominal = [each.start for each in problem.parameters.values()]
    assert list(values.values()) == pytest.approx(nominal, rel=5e-3, abs=0)
    fit = pyident.evaluate(
        problem, {name: values[name] for name in objective_of(problem).setup.estimated}
    )
    assert_same_simulations(written(fit, path, tmp_path), table)
    measured = pd.read_csv(path.with_name(f"measurementData_{CHEN}.tsv"), sep="\t")["measurement"]
    by_hand = norm.logpdf(measured, table["simulation"], table["noiseParameters"]).sum()
    assert fit.loglik == pytest.approx(by_hand, rel=SHARE)


@pytest.mark.parametrize("version", ["v1", "v2"])
def test_the_petab_package_accepts_a_fit_that_is_written_back(version, tmp_path):
    petab = pytest.importorskip(f"petab.{version}")
    calculate = pytest.importorskip(f"petab.{version}.calculate")
    path = reference(f"petab/test_suite/{version}/0009/_0009.yaml")
    problem = read_petab(path)
    fit = pyident.evaluate(problem, {"k2": 1.7})
    pyident.write_petab(fit, path, tmp_path)
    source = petab.Problem.from_yaml(path)
    source.parameter_df = petab.get_parameter_df(tmp_path / "parameters.tsv")
    assert not petab.lint_problem(source)
    assert source.parameter_df["nominalValue"]["k2"] == 1.7
    simulated = petab.get_measurement_df(tmp_path / "simulations.tsv")
    tables = source.measurement_df, simulated, source.observable_df, source.parameter_df
    assert calculate.calculate_llh(*tables) == pytest.approx(fit.loglik)
    with pytest.raises(pyident.PyidentError, match="another model"):
        pyident.write_petab(fit, reference("petab/test_suite/v1/0001/_0001.yaml"), tmp_path)


def test_a_fit_whose_measurements_have_parameters_of_their_own_is_written_back(tmp_path):
    problem, expected = published("Brannmark_JBC2010")
    table = written(pyident.evaluate(problem), reference(f"petab/{expected['yaml']}"), tmp_path)
    source = pytest.importorskip("petab.v1").Problem.from_yaml(
        reference(f"petab/{expected['yaml']}")
    )
    tables = source.measurement_df, table, source.observable_df, source.parameter_df
    found = pytest.importorskip("petab.v1.calculate").calculate_llh(*tables)
    assert found == pytest.approx(expected["llh"], abs=1e-3)


@pytest.mark.parametrize("name", BENCHMARKS)
def test_published_problems_give_the_reference_likelihood(name):
    problem, expected = published(name)
    fit = pyident.evaluate(problem)
    assert fit.loglik == pytest.approx(expected["llh"], abs=2e-3 if "Crauste" in name else 1e-3)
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
