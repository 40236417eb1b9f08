"""An SBML file, reduced to what each of its ids means."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pyident.errors import ModelError
from pyident.language import graph as g
from pyident.language.events import NO_PRIORITY, Event
from pyident.language.graph import Node
from pyident.petab_sbml.document import read_document
from pyident.petab_sbml.mathml import MathReader
from pyident.petab_sbml.operators import number


@dataclass
class Quantity:
    """What an id stands for. Unless it `varies`, it stays as it starts."""

    kind: str
    value: float | None = None
    assignment: Node | None = None  # the initial assignment, which beats `value`
    rule: Node | None = None
    rate: Node | None = None
    jumps: bool = False  # an event sets it
    # The rest is for species. `flows` are the reactions' changes to the amount.
    flows: list[Node] = field(default_factory=list)
    compartment: str = ""
    is_amount: bool = True
    value_is_amount: bool = True
    conversion: str = ""

    @property
    def varies(self) -> bool:
        return self.rule is not None or self.rate is not None or bool(self.flows) or self.jumps


@dataclass(frozen=True)
class Network:
    source: str
    quantities: dict[str, Quantity]
    events: dict[str, Event]  # by what a message calls each; their targets are ids


def read_network(path: Path) -> Network:
    # The document owns the model, so it must outlive the reader.
    document = read_document(path)
    try:
        return _Reader(document.getModel(), path.name).read()
    except RecursionError:
        raise ModelError(
            f"{path.name} has a formula that is nested too deeply. Give its inner parts rules."
        ) from None


class _Reader:
    def __init__(self, model: Any, source: str) -> None:
        self.model, self.source = model, source
        self.math = MathReader(model)
        self.quantities: dict[str, Quantity] = {}
        self.closed: set[str] = set()  # the species that reactions do not change

    def read(self) -> Network:
        model = self.model
        for each in model.getListOfCompartments():
            size = each.getSize() if each.isSetSize() else None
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
        events = {
            f"the event '{each.getId()}'" if each.isSetId() else f"event {k}": each
            for k, each in enumerate(model.getListOfEvents(), start=1)
        }
        read = {label: self.event(each, label) for label, each in events.items()}
        self.refuse_indirect_dilution()
        return Network(self.source, self.quantities, {k: e for k, e in read.items() if e})

    def refuse_indirect_dilution(self) -> None:
        """Whether such a jump keeps the amount or the concentration is open to two readings."""
        for id_, species in self.quantities.items():
            if species.is_amount or species.rate is None:
                continue
            sources = [species.compartment]
            for name in sources:
                if (quantity := self.quantities.get(name)) and quantity.rule is not None:
                    sources += [n for n in g.names_in([quantity.rule]) if n not in sources]
                elif quantity and quantity.jumps and name != species.compartment:
                    raise ModelError(
                        f"{self.source}: the concentration '{id_}' has a rate rule, and an event "
                        f"changes its compartment through '{name}', which is not supported. Let "
                        "the event set the compartment itself."
                    )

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
        # In Level 3 a compartment of dimension 0 may have a size, and then has concentrations.
        space = self.model.getCompartment(compartment)
        is_point = space.getSpatialDimensionsAsDouble() == 0 and not (
            space.isSetSize()
            or self.model.getInitialAssignment(compartment)
            or self.model.getRule(compartment)
        )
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
        formula = law.getMath() if law else None
        rate = number(0) if law and formula is None else self.math.read(formula, place, local)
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
        if not element.isSetMath():
            return
        place = f"{self.source}: the {what} for '{id_}'"
        target = self.find(id_, f"the {what} at line {element.getLine()}")
        taken = target.assignment is not None if role == "assignment" else target.varies
        if taken or target.kind == "reaction":
            raise ModelError(
                f"{place} conflicts with a reaction or another {what} that sets it. Remove one, "
                "or make a species a boundary condition."
            )
        setattr(target, role, self.math.read(element.getMath(), place, {}))

    def event(self, event: Any, label: str) -> Event | None:
        """A part without a formula counts as absent."""

        def formula(part: Any) -> Node | None:
            if part is None or not part.isSetMath():
                return None
            return self.math.read(part.getMath(), f"{self.source}: {label}", {})

        trigger, is_level_2 = event.getTrigger(), event.getLevel() < 3
        given = {each.getVariable(): formula(each) for each in event.getListOfEventAssignments()}
        values = {id_: value for id_, value in given.items() if value}
        if not (condition := formula(trigger)) or not values:
            return None
        for id_ in values:
            target = self.find(id_, label)
            if target.rule is not None:
                raise ModelError(
                    f"{self.source}: {label} sets '{id_}', as a rule does. Remove one."
                )
            target.jumps = True
        return Event(
            condition,
            tuple(values),
            tuple(values.values()),
            formula(event.getDelay()) or g.ZERO,
            formula(event.getPriority()) or NO_PRIORITY,
            at_start=not (is_level_2 or trigger.getInitialValue()),
            persistent=is_level_2 or trigger.getPersistent(),
            values_at_trigger=event.getUseValuesFromTriggerTime(),
        )


def _value_of(parameter: Any) -> float | None:
    return float(parameter.getValue()) if parameter.isSetValue() else None
