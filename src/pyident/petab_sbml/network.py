"""An SBML file, reduced to what each of its ids means."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pyident.errors import DataError, ModelError, listing
from pyident.language import graph as g
from pyident.language.graph import Node
from pyident.petab_sbml.mathml import MathReader
from pyident.petab_sbml.operators import number
from pyident.petab_sbml.sources import library, read_text

# libSBML lists the operators of Level 3 Version 2 as a package.
_CORE_MATHEMATICS = "l3v2extendedmath"


@dataclass
class Quantity:
    """What an id stands for. With none of `rule`, `rate` and `flows`, it stays as it starts."""

    kind: str
    value: float = math.nan
    assignment: Node | None = None  # the initial assignment, which beats `value`
    rule: Node | None = None
    rate: Node | None = None
    # The rest is for species. `flows` are the reactions' changes to the amount.
    flows: list[Node] = field(default_factory=list)
    compartment: str = ""
    is_amount: bool = True
    value_is_amount: bool = True
    conversion: str = ""

    @property
    def varies(self) -> bool:
        return self.rule is not None or self.rate is not None or bool(self.flows)


@dataclass(frozen=True)
class Network:
    source: str
    quantities: dict[str, Quantity]


def read_network(path: Path) -> Network:
    # The document owns the model, so it must outlive the reader.
    document = _read_document(path)
    _refuse_unsupported(document, path.name)
    try:
        return _Reader(document.getModel(), path.name).read()
    except RecursionError:
        raise ModelError(
            f"{path.name} has a formula that is nested too deeply. Give its inner parts rules."
        ) from None


def _read_document(path: Path) -> Any:
    sbml, text = library("libsbml"), read_text(path).lstrip()
    # The text is decoded already, whatever encoding its declaration names.
    body = text.partition("?>")[2] if text.startswith("<?xml") else text
    document = sbml.readSBMLFromString(f'<?xml version="1.0" encoding="UTF-8"?>{body}')
    # Published models often have faulty notes or annotations, which change no number.
    harmless = (range(10401, 10405), range(10801, 10806), range(99401, 99410))
    for error in map(document.getError, range(document.getNumErrors())):
        serious = error.isError() or error.isFatal()
        if serious and not any(error.getErrorId() in codes for codes in harmless):
            detail = " ".join(error.getMessage().strip().splitlines()[-1].split())
            raise DataError(
                f"{path.name}, line {error.getLine()}: this is not valid SBML "
                f"({error.getShortMessage()}). {detail}"
            )
    if document.getModel() is None:
        raise DataError(f"{path.name} holds no SBML model. Check that it is the right file.")
    return document


def _refuse_unsupported(document: Any, source: str) -> None:
    def refuse(what: str, found: Iterable[str], cure: str) -> None:
        if names := list(found):
            raise ModelError(f"{source}: {what} are not supported ({listing(names)}). {cure}")

    def labels(elements: Iterable[Any]) -> list[str]:
        return [f"'{e.getId()}'" if e.isSetId() else f"line {e.getLine()}" for e in elements]

    model = document.getModel()
    if document.getLevel() < 2:
        raise ModelError(f"{source}: SBML Level 1 is not supported. Convert it to Level 2 or 3.")
    # A package that is not "required", such as layout, leaves the mathematics alone.
    plugins = range(document.getNumPlugins() if document.getLevel() > 2 else 0)
    packages = [document.getPlugin(k).getPackageName() for k in plugins]
    refuse(
        "SBML packages",
        (p for p in packages if p != _CORE_MATHEMATICS and document.getPackageRequired(p)),
        "Export the model as core SBML; libSBML can flatten one that uses comp.",
    )
    refuse(
        "events",
        labels(model.getListOfEvents()),
        "Write a switch as a piecewise rule, or remove the event and give the problem a Dose.",
    )
    refuse(
        "algebraic rules",
        labels(rule for rule in model.getListOfRules() if rule.isAlgebraic()),
        "Solve each for one variable, and make it an assignment rule.",
    )
    refuse(
        "fast reactions",
        labels(each for each in model.getListOfReactions() if each.isSetFast() and each.getFast()),
        'Set fast="false", and give them large rate constants.',
    )
    refuse("constraints", labels(model.getListOfConstraints()), "Remove them.")


class _Reader:
    def __init__(self, model: Any, source: str) -> None:
        self.model, self.source = model, source
        self.math = MathReader(model)
        self.quantities: dict[str, Quantity] = {}
        self.closed: set[str] = set()  # the species that reactions do not change

    def read(self) -> Network:
        model = self.model
        for each in model.getListOfCompartments():
            size = each.getSize() if each.isSetSize() else math.nan
            self.add(each.getId(), Quantity("compartment", size))
        for each in model.getListOfSpecies():
            self.add_species(each)
        for each in model.getListOfParameters():
            self.add(each.getId(), Quantity("parameter", _value_of(each)))
        for each in model.getListOfReactions():
            self.add_reaction(each)
        for each in model.getListOfInitialAssignments():
            self.assign(each.getSymbol(), "assignment", each, "initial assignment")
        for each in model.getListOfRules():
            self.assign(each.getVariable(), "rate" if each.isRate() else "rule", each, "rule")
        return Network(self.source, self.quantities)

    def add(self, id_: str, quantity: Quantity) -> None:
        if self.quantities.setdefault(id_, quantity) is not quantity:
            raise ModelError(f"{self.source}: two things have the id '{id_}'. Rename one.")

    def find(self, id_: str, place: str, kind: str = "") -> Quantity:
        found = self.quantities.get(id_)
        if found is None or kind not in ("", found.kind):
            raise ModelError(
                f"{self.source}: {place} names '{id_}', which is no {kind or 'id'} of the model. "
                "Correct it."
            )
        return found

    def add_species(self, species: Any) -> None:
        id_, compartment = species.getId(), species.getCompartment()
        self.find(compartment, f"the species '{id_}'", "compartment")
        is_point = self.model.getCompartment(compartment).getSpatialDimensionsAsDouble() == 0
        quantity = Quantity(
            "species",
            compartment=compartment,
            is_amount=species.getHasOnlySubstanceUnits() or is_point,
            conversion=species.getConversionFactor() or self.model.getConversionFactor(),
        )
        if species.isSetInitialAmount():
            quantity.value = species.getInitialAmount()
        elif species.isSetInitialConcentration():
            quantity.value, quantity.value_is_amount = species.getInitialConcentration(), is_point
        if species.getBoundaryCondition() or species.getConstant():
            self.closed.add(id_)
        self.add(id_, quantity)

    def add_reaction(self, reaction: Any) -> None:
        id_, law = reaction.getId(), reaction.getKineticLaw()
        place = f"{self.source}: the kinetic law of '{id_}'"
        local: dict[str, Node] = {}
        for each in map(law.getParameter, range(law.getNumParameters())) if law else ():
            qualified = f"{id_}.{each.getId()}"
            local[each.getId()] = g.symbol(qualified)
            self.add(qualified, Quantity("local parameter", _value_of(each)))
        rate = self.math.read(law.getMath() if law else None, place, local)
        self.add(id_, Quantity("reaction", rule=rate))
        sides = (g.neg(g.ONE), reaction.getListOfReactants()), (g.ONE, reaction.getListOfProducts())
        for sign, references in sides:
            for each in references:
                species = self.find(each.getSpecies(), f"the reaction '{id_}'", "species")
                count = self.stoichiometry(each, id_)
                if each.getSpecies() not in self.closed:
                    species.flows.append(g.mul(sign, g.mul(count, g.symbol(id_))))

    def stoichiometry(self, reference: Any, reaction: str) -> Node:
        place = f"{self.source}: the stoichiometry of '{reference.getSpecies()}' in '{reaction}'"
        if reference.isSetStoichiometryMath():
            return self.math.read(reference.getStoichiometryMath().getMath(), place, {})
        value: float = reference.getStoichiometry() / reference.getDenominator()
        if reference.getLevel() > 2 and reference.isSetId():
            self.add(reference.getId(), Quantity("stoichiometry", value))
            return g.symbol(reference.getId())
        if math.isnan(value):
            raise ModelError(f"{place} is not given. Give it a value.")
        return g.ONE if value == 1 else number(value)

    def assign(self, id_: str, role: str, element: Any, what: str) -> None:
        place = f"{self.source}: the {what} for '{id_}'"
        target = self.find(id_, f"the {what} at line {element.getLine()}")
        taken = target.assignment is not None if role == "assignment" else target.varies
        if taken or target.kind == "reaction":
            raise ModelError(
                f"{place} conflicts with a reaction or another {what} that sets it. Remove one, "
                "or make a species a boundary condition."
            )
        setattr(target, role, self.math.read(element.getMath(), place, {}))


def _value_of(parameter: Any) -> float:
    return float(parameter.getValue()) if parameter.isSetValue() else math.nan
