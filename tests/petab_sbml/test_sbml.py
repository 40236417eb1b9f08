"""SBML models against their closed forms."""

import math
import sys
import zipfile

import numpy as np
import pytest
import sbml_suite
from cases import reference
from sbml_files import Document, libsbml

import pyident
from pyident import read_sbml

T = np.array([0.0, 0.5, 1.0, 3.0])


def run(document, folder):
    model, values = read_sbml(document.save(folder))
    return model.simulate(T, values)


def close(values):
    return pytest.approx(values + 0 * T, rel=1e-7, abs=1e-9)


def decay(**options):
    document = Document(**options)
    document.species("A", initialConcentration=3.0)
    document.parameters(k=0.4)
    document.reaction("loss", "k * A * cell", A=-1)
    return document


@pytest.mark.parametrize("level", [(2, 4), (3, 2)])
def test_values_go_into_simulate_and_problem(tmp_path, level):
    model, values = read_sbml(decay(size=2.0, level=level).save(tmp_path))
    assert values == {"A_0": 3.0, "k": 0.4, "cell": 2.0}
    assert model.simulate(T, values)["A"].to_numpy() == close(3 * np.exp(-0.4 * T))
    start = {"k": values.pop("k")}
    problem = pyident.Problem(model, {"t": T, "A": 3 * np.exp(-0.7 * T)}, start, constants=values)
    assert pyident.fit(problem).estimates["k"] == pytest.approx(0.7)


@pytest.mark.parametrize(
    ("given", "is_amount", "start"),
    [
        ("initialAmount", False, 1.5),
        ("initialAmount", True, 6.0),
        ("initialConcentration", False, 6.0),
        ("initialConcentration", True, 24.0),
    ],
)
def test_amounts_and_concentrations(tmp_path, given, is_amount, start):
    document = Document(size=4.0)
    document.species("A", hasOnlySubstanceUnits=is_amount, **{given: 6.0})
    document.reaction("inflow", "2", A=1)
    assert run(document, tmp_path)["A"].to_numpy() == close(start + (2 if is_amount else 0.5) * T)


def test_boundary_and_constant_species_are_not_consumed(tmp_path):
    document = Document()
    document.species("S", initialConcentration=2.0, boundaryCondition=True)
    document.species("E", initialConcentration=3.0, boundaryCondition=True, constant=True)
    document.species("R", initialConcentration=0.0, boundaryCondition=True)
    document.species("P", initialConcentration=0.0)
    document.rule("R", "1", "RateRule")
    document.reaction("r", "S * E + R", S=-1, E=-1, R=-1, P=2)
    assert run(document, tmp_path)["P"].to_numpy() == close(12 * T + T**2)


@pytest.mark.parametrize(("kind", "formula"), [("RateRule", "1"), ("AssignmentRule", "2 + time")])
def test_a_growing_compartment_dilutes(tmp_path, kind, formula):
    document = decay(size=2.0)
    document.species("B", initialAmount=5.0, boundaryCondition=True)
    document.species("N", initialAmount=5.0, hasOnlySubstanceUnits=True)
    document.rule("cell", formula, kind)
    document.rule("copy", "N")
    found = run(document, tmp_path)
    assert found["A"].to_numpy() == close(6 * np.exp(-0.4 * T) / (2 + T))
    assert found["B"].to_numpy() == close(5 / (2 + T))
    assert found["copy"].to_numpy() == close(5)


def test_stoichiometry_and_conversion_factors(tmp_path):
    document = Document()
    document.parameters(usual=10, own=100)
    document.model.setConversionFactor("usual")
    document.species("A", initialConcentration=0.0)
    document.species("B", initialConcentration=0.0, conversionFactor="own")
    reaction = document.reaction("r", "1", A=2.5, B=1)
    document.add("Reactant", reaction, species="A", stoichiometry=1.0, constant=True)
    reaction.getProduct(1).setId("n")
    document.add("AssignmentRule", variable="n", math="2 * time")
    found = run(document, tmp_path)
    assert found["A"].to_numpy() == close(15 * T)
    assert found["B"].to_numpy() == close(100 * T**2)


def test_level_2_stoichiometry_math(tmp_path):
    document = decay(level=(2, 4))
    document.add("StoichiometryMath", document.model.getReaction(0).getReactant(0), math="5 * k")
    assert run(document, tmp_path)["A"].to_numpy() == close(3 * np.exp(-0.8 * T))


@pytest.mark.parametrize("level", [(2, 4), (3, 2)])
def test_local_parameters_and_function_arguments_hide_global_ids(tmp_path, level):
    document = decay(level=level)
    document.add("FunctionDefinition", id="less", math="lambda(A, k, A - k)")
    document.add("FunctionDefinition", id="law", math="lambda(k, x, less(k, 1) * x)")
    document.reaction("second", "law(k, A)", local={"k": 1.1}, A=-1)
    assert run(document, tmp_path)["A"].to_numpy() == close(3 * np.exp(-0.5 * T))


def test_initial_assignments_hold_the_value_at_the_start(tmp_path):
    document = decay()
    document.parameters(first=99, later=None)
    document.rule("double", "2 * A + time")
    document.initially("A", "10 * k")
    document.initially("first", "double + loss + time")
    document.rule("later", "first")
    found = run(document, tmp_path)
    assert found["A"].to_numpy() == close(4 * np.exp(-0.4 * T))
    assert found["later"].to_numpy() == close(8 + 1.6)


def test_ids_that_the_model_language_reserves(tmp_path):
    document = Document()
    ids = {"t": 1, "pi": 2, "time": 4, "lambda": 8, "in": 16, "not": 32, "t_": 64, "exp": 128}
    document.parameters(**ids)
    document.rule("total", " + ".join(f"id{k}" for k in range(len(ids))))
    path = document.save(tmp_path)
    text = path.read_text()
    for k, id_ in enumerate(ids):
        text = text.replace(f" id{k} ", f" {id_} ")
    path.write_text(text)
    model, values = read_sbml(path)
    assert model.simulate(T, values)["total"].to_numpy() == close(255)


FORMULAS = {
    "x - (y - 1) / (x * y) - -y": 0.5 - 2 / 1.5 + 3,
    "-x^2 + (-y)^2 + 2^-x + (y^2)^x": -0.25 + 9 + 2**-0.5 + 3,
    "y - (-x + 1) * -2 + -(x + y)": 3 + 1 - 3.5,
    "log(2, 8) + log10(1000 * y) + ln(y)": 3 + math.log10(3000) + math.log(3),
    "root(3, -9 * y) + sqrt(y) + root(4, y)": -3 + 3**0.5 + 3**0.25,
    "sec(x) + coth(x) + arccsc(y)": 1 / math.cos(0.5) + 1 / math.tanh(0.5) + math.asin(1 / 3),
    "arctanh(x) + abs(-y) + pi + exponentiale": math.atanh(0.5) + 3 + math.pi + math.e,
    "min(x, y, 1) + max(x, y) + avogadro / 1e23": 3.5 + 6.02214179,
    "piecewise(1, x > 1, 2, y > 1 && !(x > 1), 3)": 2,
    "piecewise(1, xor(x < 1, y > 1), 2, implies(x > 1, false), 3)": 2,
    "(x < 1) + 2 * lt(0, x, y) + 4 * (x == y || true) + 8 * (x != x)": 7,
    "floor(-x) + 2 * ceil(x) + factorial(y) + quotient(-7, y) + 10 * rem(-7, y)": 1 + 6 - 2 - 10,
    "piecewise(5, y, 6) + piecewise(10, y < INF)": 15,
    "piecewise(" + "".join(f"{k}, 40 * y <= {k}, " for k in range(150)) + "-1)": 120,
    " + ".join(["y - x"] * 600): 1500,
}


def test_operators(tmp_path):
    document = Document()
    document.parameters(x=0.5, y=3)
    for k, formula in enumerate(FORMULAS):
        document.rule(f"f{k}", formula)
    found = run(document, tmp_path).iloc[0]
    assert [found[f"f{k}"] for k in range(len(FORMULAS))] == pytest.approx(list(FORMULAS.values()))


@pytest.mark.parametrize(
    ("formula", "text"),
    [
        ("-(x * y) + -2 * y - 2 / 3 + 0 * x", "-x * y - 2 * y - 2 / 3 + 0 * x"),
        ("max(x, min(y, 1)) * abs(x - y) / log10(y)", "max(x, min(y, 1)) * abs(x - y) / log10(y)"),
        (
            "piecewise(x, time < 5 && (x >= 1 || y != 2), y, !(x > y && y > 1), 0)",
            "where(t < 5 and (x >= 1 or y != 2), x, where(not (x > y and y > 1), y, 0))",
        ),
    ],
)
def test_formulas_are_written_as_the_file_has_them(tmp_path, formula, text):
    document = Document()
    document.parameters(x=0.5, y=3)
    document.rule("f", formula)
    assert read_sbml(document.save(tmp_path))[0].text == f"f = {text}\ncell = 1"


def test_a_formula_that_is_not_needed_is_not_refused(tmp_path):
    document = decay()
    document.parameters(unused=None)
    document.initially("unused", "delay(k, 1)")
    with pytest.warns(UserWarning, match="Nothing uses 'unused'"):
        assert run(document, tmp_path)["A"].to_numpy() == close(3 * np.exp(-0.4 * T))


def test_a_pulse_is_not_stepped_over(tmp_path):
    document = Document()
    document.species("A", initialConcentration=0.0)
    document.rule("on", "time >= 2 && time < 2.001")
    document.reaction("r", "piecewise(1000, on, 0)", A=1)
    assert run(document, tmp_path)["A"].to_numpy() == close(1.0 * (T > 2))


def add_event(document, trigger, delay=None, **values):
    event = document.add("Event", useValuesFromTriggerTime=True)
    document.add("Trigger", event, math=trigger, persistent=True, initialValue=True)
    if delay:
        document.add("Delay", event, math=delay)
    for id_, value in values.items():
        document.add("EventAssignment", event, variable=id_, math=value)


def test_a_delayed_concentration_fills_the_compartment_as_it_has_become(tmp_path):
    document = Document(size=2.0)
    document.species("A", initialConcentration=3.0)
    add_event(document, "time > 0.2", delay="2", A="5 * A")
    add_event(document, "time > 0.7", cell="4")
    assert run(document, tmp_path)["A"].to_numpy() == close(np.array([3, 3, 1.5, 15]))


def test_rate_of_a_concentration_in_a_growing_compartment(tmp_path):
    document = decay(size=2.0)
    document.rule("cell", "2 + time", "AssignmentRule")
    document.rule("slope", "rateOf(A)")
    a = 6 * np.exp(-0.4 * T) / (2 + T)
    assert run(document, tmp_path)["slope"].to_numpy() == close(-a * (0.4 + 1 / (2 + T)))


def test_constant_species_are_reported_and_can_still_be_set(tmp_path):
    document = decay()
    document.species("E", initialConcentration=2.0, constant=True, boundaryCondition=True)
    document.species("idle", initialConcentration=7.0)
    document.add("InitialAssignment", symbol="A")
    document.rule("y", "E * A")
    model, values = read_sbml(document.save(tmp_path))
    found = model.simulate([0], values | {"E": 4})
    assert found[["E", "idle", "y"]].to_numpy().tolist() == [[4, 7, 12]]


def test_a_value_whose_uses_cancel_is_reported(tmp_path):
    document = Document(size=2.5)
    document.species("A", initialConcentration=1.0)
    document.parameters(k=3)
    document.reaction("R", "0 * k", A=-1)
    model, values = pyident.read_sbml(document.save(tmp_path))
    found = values | dict(model.simulate([1], values).items())
    assert [np.mean(found[name]) for name in ("A", "k", "cell")] == [1, 3, 2.5]


def test_a_jump_of_a_compartments_rule_under_a_rate_rule_is_refused(tmp_path):
    document = Document()
    document.species("A", initialConcentration=1.0)
    document.parameters(p=3)
    document.rule("A", "1", "RateRule")
    document.rule("cell", "2 * p")
    event = document.add("Event", useValuesFromTriggerTime=True)
    document.add("Trigger", event, initialValue=True, persistent=True, math="time > 1")
    document.add("EventAssignment", event, variable="p", math="1")
    with pytest.raises(pyident.ModelError, match="compartment through 'p'"):
        pyident.read_sbml(document.save(tmp_path))


def test_a_submodel_in_another_file(tmp_path):
    decay().save(tmp_path).rename(tmp_path / "part.xml")
    whole = libsbml.SBMLDocument(libsbml.SBMLNamespaces(3, 2, "comp", 1))
    whole.setPackageRequired("comp", True)
    definition = whole.getPlugin("comp").createExternalModelDefinition()
    definition.setId("part"), definition.setSource("part.xml")
    submodel = whole.createModel().getPlugin("comp").createSubmodel()
    submodel.setId("inner"), submodel.setModelRef("part")
    (tmp_path / "whole.xml").write_text(libsbml.writeSBMLToString(whole))
    model, values = read_sbml(tmp_path / "whole.xml")
    assert model.simulate(T, values)["inner__A"].to_numpy() == close(3 * np.exp(-0.4 * T))


@pytest.mark.slow
def test_a_sample_of_the_semantic_suite():
    """.ci/run takes all of it. Case 01809 has a compartment of dimension 0 with a size."""
    with zipfile.ZipFile(reference("sbml_suite.zip")) as archive:
        sample = [*sbml_suite.cases_in(archive)[::20], "01809"]
        found = {case: sbml_suite.outcome(archive, case) for case in sample}
    for case, (kind, why) in found.items():
        assert kind == "passed" or (kind == "refused" and "not supported" in why), (case, why)
    assert found["01809"][0] == "passed"


def add_package(document):
    document.document.enablePackage(libsbml.QualExtension.getXmlnsL3V1V1(), "qual", True)
    document.document.setPackageRequired("qual", True)


def add_cycle(document):
    document.initially("A", "k")
    document.initially("k", "A")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (add_package, "packages are not supported .qual"),
        (add_cycle, "A and k depend on themselves"),
        (lambda d: d.add("AlgebraicRule", math="k - 1"), "algebraic rules"),
        (lambda d: d.add("Constraint", math="A > 0"), "constraints"),
        (lambda d: d.rule("y", "delay(A, 1)"), "'y' uses the function 'delay'"),
        (lambda d: d.rule("k", "rateOf(k)", "RateRule"), "depends on itself"),
        (lambda d: d.rule("y", "hill(A)"), "calls 'hill'"),
        (lambda d: d.rule("y", "kk"), "'kk', which is not defined. Did you mean 'k'"),
        (lambda d: d.rule("A", "1"), "rule for 'A' conflicts with a reaction"),
        (lambda d: d.model.getParameter("k").unsetValue(), "'k' has no value"),
        (lambda d: d.model.getReaction(0).unsetKineticLaw(), "'loss' has no formula"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(tmp_path, change, message):
    document = decay()
    change(document)
    with pytest.raises(pyident.ModelError, match=message):
        read_sbml(document.save(tmp_path))


def test_fast_reactions_are_refused(tmp_path):
    document = decay(level=(2, 4))
    document.model.getReaction(0).setFast(True)
    with pytest.raises(pyident.ModelError, match=r"fast reactions .*'loss'"):
        read_sbml(document.save(tmp_path))


@pytest.mark.parametrize("text", ["", "a,b\n1,2", "<html></html>", "<sbml><model>"])
def test_other_files_are_refused(tmp_path, text):
    (tmp_path / "model.xml").write_text(text)
    with pytest.raises(pyident.DataError, match=r"model\.xml"):
        read_sbml(tmp_path / "model.xml")


def test_without_the_extra_the_error_gives_the_cure(tmp_path, monkeypatch):
    path = decay().save(tmp_path)
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(pyident.PyidentError, match=r'pip install "\.\[petab\]"'):
        read_sbml(path)
