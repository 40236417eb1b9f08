"""PEtab problems on a model with a closed form: A' = s - k·A."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
from sbml_files import Document
from scipy import optimize, stats

import pyident
from pyident import read_petab
from pyident.fitting.multistart import space_filling_starts
from pyident.problem import objective_of

INDEX = """
format_version: 1
parameter_file: parameters.tsv
problems:
- sbml_files: [model.xml]
  condition_files: [conditions.tsv]
  observable_files: [observables.tsv]
  measurement_files: [measurements.tsv]
"""
USUAL = {
    "parameters": {
        "parameterId": "k",
        "parameterScale": "lin",
        "lowerBound": 0.01,
        "upperBound": 100,
        "nominalValue": 0.5,
        "estimate": 1,
    },
    "conditions": {"conditionId": "c"},
    "observables": {"observableId": "y", "observableFormula": "A", "noiseFormula": 1},
    "measurements": {
        "observableId": "y",
        "simulationConditionId": "c",
        "time": 1,
        "measurement": 2,
    },
}


def turnover():
    document = Document()
    document.species("A", initialConcentration=3.0)
    document.parameters(s=1, k=7)
    document.reaction("r", "s - k * A", A=1)
    return document


def exact(t, start=3.0, s=1.0, k=0.5):
    return s / k + (start - s / k) * np.exp(-k * np.asarray(t, dtype=float))


@pytest.fixture
def read(tmp_path):
    """Each keyword gives the columns in which a table differs from the usual one."""

    def read(document=None, index=INDEX, **tables):
        (document or turnover()).save(tmp_path)
        for name in USUAL | tables:
            columns = USUAL[name.removeprefix("more_")] | tables.get(name, {})
            rows = max(np.size(values) for values in columns.values())
            frame = pd.DataFrame(columns, index=range(rows))
            frame.to_csv(tmp_path / f"{name}.tsv", sep="\t", index=False)
        (tmp_path / "problem.yaml").write_text(index)
        return read_petab(tmp_path / "problem.yaml")

    return read


def outputs(problem):
    objective = objective_of(problem)
    found = objective.evaluate(objective.setup.start, values=True)
    assert not found.status[0]
    return found.values[0, :, 0]


def test_conditions_mix_numbers_parameters_and_empty_cells(read):
    ids = ["a", "A", "none", "null", "inf"]
    problem = read(
        parameters={"parameterId": ["k", "p"], "nominalValue": [0.5, 4]},
        conditions={"conditionId": ids, "s": [2, "p", "NaN", 5, "k"], "A": ["p", None, 0, 1, None]},
        measurements={"simulationConditionId": ids},
    )
    expected = exact(1, np.array([4, 3, 0, 1, 3]), np.array([2, 4, 1, 5, 0.5]))
    assert outputs(problem)[0] == pytest.approx(expected)
    copy = pickle.loads(pickle.dumps(problem))
    assert pyident.evaluate(copy).wrss == pytest.approx(sum((expected - 2) ** 2))


def test_a_condition_may_name_a_compartment(read):
    document = turnover()
    document.model.getCompartment("cell").setSize(2)
    assert outputs(read(document, conditions={"s": "cell"}))[0] == pytest.approx([exact(0.5, s=2)])


def test_hundreds_of_parameters_in_one_column(read):
    ids, values = [f"p{j}" for j in range(200)], np.linspace(1, 2, 200)
    problem = read(
        parameters={"parameterId": ["k", *ids], "nominalValue": [0.5, *values]},
        observables={"observableFormula": "A * observableParameter1_y"},
        measurements={"time": values, "observableParameters": ids},
    )
    assert outputs(problem)[0] == pytest.approx(values * exact(values))


def test_preequilibration_resets_and_final_steady_states(read):
    problem = read(
        conditions={"conditionId": ["pre", "c", "reset"], "s": [4, None, 2], "A": [0, None, 5]},
        measurements={
            "preequilibrationConditionId": ["pre", "pre", None, "c", "pre"],
            "simulationConditionId": ["c", "reset", "c", "pre", "c"],
            "time": [1, 1, 1, 1, math.inf],
        },
    )
    expected = [exact(1, 8), exact(1, 5, 2), exact(1), exact(1, 0, 4), 2]
    assert outputs(problem)[0] == pytest.approx(expected, rel=1e-6)
    assert problem.data["condition"].tolist() == ["pre:c", "pre:reset", "c", "c:pre", "pre:c"]


def test_time_is_zero_during_preequilibration(read):
    document = turnover()
    document.rule("s", "piecewise(6, time >= 1, 2, time >= 0, 100)")
    problem = read(document, measurements={"preequilibrationConditionId": "c", "time": [0, 1, 2]})
    assert outputs(problem)[0] == pytest.approx([4, 4, exact(1, 4, 6)], rel=1e-6)


def test_parameters_follow_the_new_condition_but_species_carry_over(read):
    document = turnover()
    document.parameters(dose=1)
    document.species("L", boundaryCondition=True)
    document.initially("L", "dose")
    document.initially("s", "2 * dose")
    problem = read(
        document,
        conditions={"conditionId": ["pre", "c"], "dose": [3, 5]},
        observables={"observableId": ["y", "z"], "observableFormula": ["A", "L"]},
        measurements={"observableId": ["y", "z"], "preequilibrationConditionId": "pre"},
    )
    assert outputs(problem)[:, 0] == pytest.approx([exact(1, 12, 10), 3], rel=1e-6)


def test_a_state_that_is_always_reset_still_takes_part_in_preequilibration(read):
    document = turnover()
    document.species("B", initialConcentration=0.0)
    document.reaction("exchange", "k * (A - B)", A=-1, B=1)
    document.model.removeReaction("r")
    problem = read(
        document,
        conditions={"conditionId": ["pre", "c"], "A": [10, 1]},
        observables={"observableFormula": "A + 100 * B"},
        measurements={"preequilibrationConditionId": "pre", "time": 0},
    )
    assert outputs(problem)[0] == pytest.approx([501], rel=1e-6)


def test_a_reset_concentration_fills_the_compartment_as_it_has_grown(read):
    document = turnover()
    document.rule("cell", "4 - cell", "RateRule")
    problem = read(
        document,
        conditions={"conditionId": ["pre", "c"], "A": [None, 7]},
        measurements={"preequilibrationConditionId": "pre", "time": [0, 4]},
    )
    assert outputs(problem)[0] == pytest.approx(exact([0, 1], 7), rel=1e-6)


def test_gradient_at_a_final_steady_state_with_a_conserved_total(read):
    document = turnover()
    document.model.removeReaction("r")
    document.species("B", initialConcentration=0.0)
    document.reaction("exchange", "k * A - B", A=-1, B=1)
    objective = objective_of(read(document, measurements={"time": math.inf, "measurement": 1}))
    # The cost is (3 / (1 + k) - 1)², and k is 0.5.
    assert objective.evaluate([0.5], sensitivities=True).gradient[0] == pytest.approx([-6 / 2.25])


def test_likelihood_with_transformations_and_noise_that_uses_the_observable(read):
    problem = read(
        parameters={"parameterId": ["k", "b"], "nominalValue": [0.5, 0.2]},
        observables={
            "observableId": ["y", "ln", "lg"],
            "observableFormula": ["observableParameter1_y * A", "A", "A + time"],
            "noiseFormula": ["noiseParameter1_y + b * y", "b", "noiseParameter1_lg"],
            "observableTransformation": [None, "log", "log10"],
        },
        measurements={
            "observableId": ["y", "y", "ln", "lg", "lg"],
            "observableParameters": [2, "k", None, None, None],
            "noiseParameters": [0.1, "b", None, 0.3, 0.4],
        },
    )
    a = exact(1)
    expected = [
        stats.norm(2 * a, 0.1 + 0.4 * a),
        stats.norm(0.5 * a, 0.2 + 0.1 * a),
        stats.lognorm(0.2, scale=a),
        *(stats.lognorm(sd * math.log(10), scale=a + 1) for sd in (0.3, 0.4)),
    ]
    assert len(problem.data) == 2
    assert pyident.evaluate(problem).loglik == pytest.approx(sum(d.logpdf(2) for d in expected))


def test_formulas_agree_with_the_petab_library(read):
    sympify = pytest.importorskip("petab.v1.math").sympify_petab
    formulas = [
        "2^3^k - -k^2 + 1e-1 / 4 / k",
        "log(8, 2) + log(k) + log10(k) + log2(k) + ln(k)",
        "pow(k, 3) + sign(-k) + abs(-k) + min(k, 2) + sqrt(lambda) - (in - k)",
        "piecewise(1, k > 1 || !(in > 1), 2, k < 1 && in >= 3, 3)",
    ]
    values, ids = {"k": 0.5, "lambda": 2, "in": 3}, [f"y{j}" for j in range(len(formulas))]
    problem = read(
        parameters={"parameterId": list(values), "nominalValue": list(values.values())},
        observables={"observableId": ids, "observableFormula": formulas},
        measurements={"observableId": ids},
    )
    trees = map(sympify, formulas)
    expected = [float(x.subs({s: values[s.name] for s in x.free_symbols})) for x in trees]
    assert outputs(problem)[:, 0] == pytest.approx(expected)


def test_ids_that_clash_with_columns_or_with_each_other(read):
    document = turnover()
    document.rule("Y", "10 * A")
    document.rule("condition", "100 * A")
    document.rule("Time", "1000 * A")
    problem = read(
        document,
        parameters={"parameterId": ["k", "t"], "nominalValue": [0.5, 2]},
        observables={"observableId": ["y", "A"], "observableFormula": ["Y + Time", "t * A"]},
        measurements={"observableId": ["y", "A"]},
    )
    assert problem.outputs == ("y", "A_observed")
    assert list(problem.parameters) == ["k", "t_"]
    assert outputs(problem)[:, 0] == pytest.approx(np.array([1010, 2]) * exact(1))


def test_several_files_for_a_table(read):
    problem = read(
        index=INDEX.replace(
            "[measurements.tsv", "[measurements.tsv, more_measurements.tsv"
        ).replace("[conditions.tsv", "[conditions.tsv, more_conditions.tsv"),
        more_conditions={"conditionId": "007", "s": 3},
        more_measurements={"simulationConditionId": "007"},
    )
    assert outputs(problem)[0] == pytest.approx([exact(1), exact(1, s=3)])


def test_starts_scales_and_bounds(read):
    with pytest.warns(UserWarning, match=r"start on the bound: k \(200 to 100\)\.$"):
        problem = read(
            parameters={
                "parameterId": ["k", "edge", "empty", "s"],
                "parameterScale": ["lin", "log", "log10", "log10"],
                "nominalValue": [200, 100.00000000001, None, 0],
                "estimate": [1, 1, 1, 0],
            }
        )
    assert [(p.start, p.scale, p.fixed) for p in problem.parameters.values()] == [
        (100, "linear", False),
        (100, "log", False),
        (1, "log", False),
        (0, "linear", True),
    ]


def test_a_start_of_zero_gets_a_linear_scale(read):
    with pytest.warns(UserWarning, match="get a linear one: k"):
        problem = read(parameters={"parameterScale": "log", "lowerBound": 0, "nominalValue": 0})
    assert outputs(problem)[0] == pytest.approx([4])


def test_an_unused_parameter_is_reported_as_having_no_effect(read):
    problem = read(
        parameters={"parameterId": ["k", "spare"]},
        measurements={"time": [1, 2, 3], "measurement": exact([1, 2, 3], k=0.8)},
    )
    fit = pyident.fit(problem)
    assert fit.estimates["k"] == pytest.approx(0.8, rel=1e-4)
    assert fit.parameter_status["spare"] == "no effect"


@pytest.mark.parametrize(
    ("kind", "log_density"),
    [
        ("normal", stats.norm(0.3, 0.7).logpdf),
        ("logNormal", stats.lognorm(0.7, scale=math.exp(0.3)).logpdf),
        ("laplace", stats.laplace(0.3, 0.7).logpdf),
        ("logLaplace", stats.loglaplace(1 / 0.7, scale=math.exp(0.3)).logpdf),
        ("parameterScaleLaplace", lambda k: stats.laplace(0.3, 0.7).logpdf(np.log10(k))),
        ("parameterScaleNormal", lambda k: stats.norm(0.3, 0.7).logpdf(np.log10(k))),
    ],
)
def test_priors_add_their_log_density(read, kind, log_density):
    prior = {"objectivePriorType": kind, "objectivePriorParameters": "0.3;0.7"}
    k = np.array([0.2, 1.0, 5.0])
    costs = [
        objective_of(read(parameters={"parameterScale": "log10"} | extra)).evaluate(k[:, None]).cost
        for extra in ({}, prior)
    ]
    assert np.diff(costs[1] - costs[0]) == pytest.approx(-2 * np.diff(log_density(k)))


def test_uniform_priors_narrow_the_bounds(read):
    prior = {"objectivePriorType": "parameterScaleUniform", "objectivePriorParameters": "-1;5"}
    problem = read(parameters={"parameterScale": "log10"} | prior)
    assert problem.parameters["k"].bounds == pytest.approx((0.1, 100))


@pytest.mark.parametrize(
    ("kind", "numbers", "distribution"),
    [
        ("normal", "1;2", stats.norm(1, 2)),
        ("laplace", "3;0.5", stats.laplace(3, 0.5)),
        ("logNormal", "1;0.5", stats.lognorm(0.5, scale=math.e)),
        ("parameterScaleLaplace", "0;0.2", stats.loglaplace(1 / (0.2 * math.log(10)))),
        ("parameterScaleUniform", "-1;1", stats.loguniform(0.1, 10)),
        ("uniform", None, stats.uniform(0, 100)),
    ],
)
def test_initialization_priors_give_the_starts(read, kind, numbers, distribution):
    prior = {"initializationPriorType": kind, "initializationPriorParameters": numbers}
    problem = read(parameters={"parameterScale": "log10"} | prior)
    starts = space_filling_starts(objective_of(problem), 201, 0)[1:, 0]
    low, high = distribution.cdf([0.01, 100])
    shares = (distribution.cdf(np.sort(starts)) - low) / (high - low)
    assert shares == pytest.approx(np.linspace(0.0025, 0.9975, 200), abs=0.0025)


def test_laplace_noise(read):
    observables = {
        "observableId": ["y", "lg"],
        "noiseFormula": 0.3,
        "noiseDistribution": "laplace",
        "observableTransformation": [None, "log10"],
    }
    problem = read(observables=observables, measurements={"observableId": ["y", "lg"]})
    expected = (
        stats.laplace(exact(1), 0.3),
        stats.loglaplace(1 / 0.3 / math.log(10), scale=exact(1)),
    )
    assert pyident.evaluate(problem).loglik == pytest.approx(sum(d.logpdf(2) for d in expected))


FORMAT_2 = """
format_version: 2.0.0
model_files: {m: {language: sbml, location: model.xml}}
""" + "".join(
    f"{table}_files: [{table}.tsv]\n"
    for table in ("parameter", "condition", "experiment", "observable", "measurement", "mapping")
)


def read_2(folder, document, **tables):
    """The rows of a table are separated by |, and its cells by commas."""
    document.save(folder)
    usual = {
        "parameter": "parameterId,lowerBound,upperBound,nominalValue,estimate|k,0,9,0.5,true",
        "condition": "conditionId,targetId,targetValue",
        "experiment": "experimentId,time,conditionId",
        "observable": "observableId,observableFormula,noiseFormula|y,A,1",
        "mapping": "petabEntityId,modelEntityId",
    }
    for name, text in (usual | tables).items():
        (folder / f"{name}.tsv").write_text(text.replace("|", "\n").replace(",", "\t"))
    (folder / "problem.yaml").write_text(FORMAT_2)
    return read_petab(folder / "problem.yaml")


def test_quoted_cells_and_a_condition_that_nothing_uses(tmp_path):
    with pytest.warns(UserWarning, match="No experiment uses the conditions ricj"):
        problem = read_2(
            tmp_path,
            turnover(),
            condition="conditionId,targetId,targetValue|rich,s,4|ricj,A,0",
            experiment="experimentId,time,conditionId|a,0,rich",
            measurement='"observableId","experimentId","time","measurement"|"y","a","1","0"',
        )
    assert outputs(problem)[0] == pytest.approx([exact(1, s=4)])


def test_format_2_experiments_with_their_own_periods_and_beginnings(tmp_path):
    problem = read_2(
        tmp_path,
        turnover(),
        mapping="petabEntityId,modelEntityId|supply,s",
        condition="conditionId,targetId,targetValue|rich,supply,4|add,A,A + k * time|off,s,0",
        experiment="experimentId,time,conditionId|a,-inf,rich|a,2,add|a,3,off|b,-1,|b,1,add|c,0,off",
        measurement="observableId,experimentId,time,measurement|y,a,4,0|y,b,2,0|y,c,1,0|y,,1,0",
    )

    def expected(k):
        a = exact(1, exact(1, 4 / k + 2 * k, 4, k), 0, k)
        b = exact(1, exact(2, k=k) + k, k=k)
        return np.array([a, b, exact(1, s=0, k=k), exact(1, k=k)])

    found = objective_of(problem).evaluate([0.5], values=True, sensitivities=True).values[0, 0]
    assert found[0] == pytest.approx(expected(0.5), rel=1e-6)
    assert found[1] == pytest.approx((expected(0.5001) - expected(0.4999)) / 2e-4, rel=1e-5)


@pytest.mark.parametrize(
    ("prior", "distribution"),
    [
        ("gamma,3;0.5", stats.gamma(3, scale=0.5)),
        ("cauchy,2;0.3", stats.cauchy(2, 0.3)),
        ("log-uniform,0.1;9", stats.loguniform(0.1, 9)),
    ],
)
def test_a_fit_ends_at_the_mode_of_the_posterior(tmp_path, prior, distribution):
    header = "parameterId,lowerBound,upperBound,nominalValue,estimate,priorDistribution"
    problem = read_2(
        tmp_path,
        turnover(),
        parameter=f"{header},priorParameters|k,0.1,9,0.5,true,{prior}",
        observable="observableId,observableFormula,noiseFormula|y,A,0.2",
        measurement="observableId,time,measurement|y,1,1.4|y,2,0.9",
    )
    mode = optimize.minimize_scalar(
        lambda k: sum((exact([1, 2], k=k) - [1.4, 0.9]) ** 2) / 0.08 - distribution.logpdf(k),
        bounds=(0.5, 3),
    )
    fit = pyident.fit(problem)
    assert fit.converged
    assert fit.estimates["k"] == pytest.approx(mode.x, rel=1e-3)


@pytest.mark.parametrize(
    ("table", "columns", "message"),
    [
        ("observables", {"noiseDistribution": "cauchy"}, "'cauchy' is not supported"),
        ("observables", {"observableTransformation": "sqrt"}, "'sqrt' is not supported"),
        ("observables", {"observableFormula": "A +"}, "row 2: the observableFormula of 'y'"),
        ("observables", {"observableFormula": "A # 2"}, "cannot be read"),
        ("observables", {"observableFormula": "A.real"}, "cannot be read"),
        ("observables", {"observableFormula": "steady(A)"}, "function 'steady'"),
        ("observables", {"observableFormula": "a"}, "Did you mean 'A'"),
        ("observables", {"observableFormula": "y + 1"}, "'y' depends on itself"),
        ("observables", {"noiseFormula": 0}, "the sd is 0"),
        ("observables", {"noiseFormula": "noiseParameter1_y"}, "no value for 'noiseParameter1_y'"),
        ("parameters", {"objectivePriorType": "gamma"}, "'gamma' is not supported"),
        ("parameters", {"objectivePriorType": "normal"}, "not two numbers"),
        ("parameters", {"parameterId": "A"}, "'A' is a species"),
        ("parameters", {"nominalValue": "0,5"}, "'0,5' is not a number"),
        ("parameters", {"lowerBound": 200}, "row 2, parameter 'k'"),
        ("parameters", {"estimate": [0, 1]}, "parameters.tsv is no PEtab table.*k"),
        ("conditions", {"ss": 1}, "Did you mean 's'"),
        ("conditions", {"k": 1}, "condition table sets 'k' too"),
        ("conditions", {"s": "2 * k"}, "neither a number nor a parameter"),
        ("measurements", {"simulationConditionId": "d"}, "'d' is not in the condition table"),
        ("measurements", {"observableId": "z"}, "'z' is not in the observable table"),
        ("measurements", {"noiseParameters": 0.1}, "more values than the 0 placeholder"),
        ("measurements", {"time": -1}, "times before 0"),
    ],
)
def test_bad_tables_are_refused_by_name(read, table, columns, message):
    with pytest.raises(pyident.PyidentError, match=message):
        read(**{table: columns})


@pytest.mark.parametrize(
    ("index", "message"),
    [
        (INDEX + "  mapping_files: [m.tsv]", "'mapping_files' is not supported"),
        (INDEX + "extensions: {sciml: {}}", "'extensions' is not supported"),
        (INDEX + "- sbml_files: [other.xml]", "several entries"),
        (INDEX.replace("model.xml", "model.xml, model.xml"), "several SBML files"),
        (INDEX.replace("model.xml", "absent.xml"), "absent.xml cannot be read"),
        (INDEX.replace("[conditions.tsv", "[observables.tsv"), "no column conditionId"),
        ("a: [", "not a YAML file"),
        ("words", "no 'format_version'"),
    ],
)
def test_bad_yaml_files_are_refused_by_name(read, index, message):
    with pytest.raises(pyident.DataError, match=message):
        read(index=index)
