"""A network as model text.

An id has a value during the run, under its own name, and a value at the start, which initial
assignments use. With pre-equilibration there are two starts, one for each `Phase`.
"""

import math
import re
import warnings
from collections.abc import Callable
from enum import Enum
from functools import partial

from pyident.errors import ModelError, listing, suggestion
from pyident.language import graph as g
from pyident.language.events import NO_PRIORITY, Event
from pyident.language.graph import ZERO, Node
from pyident.language.statements import EVENT_FLAGS
from pyident.language.writing import write_number
from pyident.petab_sbml.names import Names
from pyident.petab_sbml.network import Network
from pyident.petab_sbml.operators import TIME, as_condition, as_text
from pyident.petab_sbml.rates import rate_of_amount, with_rates

_ATOM = re.compile(r"-?[\w.]+")


class Phase(Enum):
    """Each value ends the names that belong to that phase's start."""

    PREEQUILIBRATION = "pre"
    SIMULATION = "0"


class Writer:
    """Writes the file's own model. A subclass can set ids from outside."""

    def __init__(self, network: Network, names: Names, *, preequilibrates: bool = False) -> None:
        network = with_rates(network)
        self.source, self.quantities, self.names = network.source, network.quantities, names
        self.preequilibrates, self._events = preequilibrates, network.events
        self.values: dict[str, float] = {}  # the file's numbers that the text uses, by name
        self._lines: list[str] = []
        self._helpers: dict[tuple[str, str], str] = {}
        self._value_names: dict[str, str] = {}
        self._starts: dict[tuple[str, Phase], str] = {}
        self._starting: list[tuple[str, Phase]] = []
        self._written: set[str] = set()
        self._amounts: dict[str, str] = {}

    def set_start(self, id_: str, phase: Phase, default: Callable[[], str]) -> str:
        """The text of an id's value at the start of a phase."""
        return default()

    def is_set(self, id_: str) -> bool:
        """Whether `set_start` may give something other than the default."""
        return False

    def carried_over(self, id_: str, kept: str, fresh: Callable[[], str]) -> str:
        """`kept` where a species or state goes on from pre-equilibration, and else `fresh()`."""
        return kept

    def start_time(self) -> str:
        """The name or number for the file's time when t is 0."""
        return "0"

    def write_dynamics(self) -> None:
        try:
            for id_, quantity in self.quantities.items():
                if quantity.rule is not None:
                    self.write(f"{self.names[id_]} = {self._running(quantity.rule, id_)}")
                elif self._moves(id_):
                    self._write_state(id_)
            for label, event in self._events.items():
                self._write_event(event, f"{self.source}: {label}")
        except RecursionError:
            raise ModelError(
                f"{self.source}: its formulas or initial assignments are nested too deeply. "
                "Replace some of them with their values."
            ) from None

    def write_the_rest(self) -> None:
        """Have a simulation show the constant species, and whatever nothing uses, as it stands."""
        used = set(self.values)
        for id_, quantity in self.quantities.items():
            if quantity.kind == "local parameter" or (quantity.value, quantity.assignment) == (
                None,
                None,
            ):
                continue
            try:
                self.during_run(id_, "")
            except ModelError as error:
                self._starting.clear()
                warnings.warn(f"{error} Nothing uses '{id_}', so it is left out.", stacklevel=3)
        self.write_as_numbers([name for name in self.values if name not in used])
        species = (self.names[id_] for id_, q in self.quantities.items() if q.kind == "species")
        if constant := [name for name in species if name in self.values]:
            self.write(f"report {', '.join(constant)}")

    def write_as_numbers(self, names: list[str]) -> None:
        for name in names:
            self.write(f"{name} = {write_number(self.values.pop(name))}")

    @property
    def text(self) -> str:
        return "\n".join(self._lines)

    def write(self, line: str) -> None:
        self._lines.append(line)

    def helper(self, wish: str, text: str, owner: str = "") -> str:
        """A name or number for a text. One owner's equal texts share their name."""
        if _ATOM.fullmatch(text):
            return text
        key = (owner or wish, text)
        if key not in self._helpers:
            self._helpers[key] = self.names.new(wish)
            self.write(f"{self._helpers[key]} = {text}")
        return self._helpers[key]

    def during_run(self, id_: str, place: str) -> str:
        """The name of an id's current value."""
        if id_ == TIME:
            # The model's clock stands just below 0 while a steady state is sought.
            elapsed = "max(t, 0)" if self.preequilibrates else "t"
            start = self.start_time()
            return self.helper("clock", elapsed if start == "0" else f"{elapsed} + {start}")
        self._require(id_, place)
        name = self.names[id_]
        if id_ not in self._written and not self._moves(id_):
            text = self._held_text(id_)
            if text != name and id_ not in self._written:
                self.write(f"{name} = {text}")
            self._written.add(id_)
        return name

    def at_start(self, id_: str, phase: Phase, place: str) -> str:
        """The name of an id's value at the start of a phase."""
        if id_ == TIME:
            return self.start_time()
        self._require(id_, place)
        text = self._start_text(id_, phase)
        if not self._moves(id_) and not self.preequilibrates:
            return self.during_run(id_, place)
        return self.helper(f"{self.names[id_]}_{phase.value}", text, id_)

    def _require(self, id_: str, place: str) -> None:
        if id_ not in self.quantities:
            cure = suggestion(id_, self.quantities) or " Declare it, or correct the id."
            raise ModelError(f"{place} uses '{id_}', which is not defined.{cure}")

    def _place(self, id_: str) -> str:
        return f"{self.source}: the {self.quantities[id_].kind} '{id_}'"

    def _running(self, formula: Node, owner: str) -> str:
        place = self._place(owner)
        return as_text(formula, partial(self.during_run, place=place), place)

    def _moves(self, id_: str) -> bool:
        return self.quantities[id_].varies or self.is_diluted(id_)

    def is_diluted(self, id_: str) -> bool:
        """Whether this is a concentration that changes with the size of its compartment."""
        quantity = self.quantities[id_]
        if quantity.is_amount or quantity.rule is not None:
            return False
        compartment = self.quantities[quantity.compartment]
        return compartment.varies if quantity.rate is None else compartment.jumps

    def state_of(self, id_: str) -> str:
        """The state behind an id. For a concentration that is diluted, it is the amount."""
        if self.is_diluted(id_) and id_ not in self._amounts:
            self._amounts[id_] = self.names.new(f"{self.names[id_]}_amount")
        return self._amounts.get(id_, self.names[id_])

    def _held_text(self, id_: str) -> str:
        """The value of an id that changes only, if at all, between the phases."""
        after = partial(self.at_start, id_, Phase.SIMULATION, "")
        if not self.preequilibrates:
            return self._start_text(id_, Phase.SIMULATION)
        before = self.at_start(id_, Phase.PREEQUILIBRATION, "")
        is_species = self.quantities[id_].kind == "species"
        text = self.carried_over(id_, before, after) if is_species else after()
        return text if text == before else f"where(t < 0, {before}, {text})"

    def _start_text(self, id_: str, phase: Phase) -> str:
        key = (id_, phase)
        if key in self._starting:
            cycle = [each for each, _ in self._starting[self._starting.index(key) :]]
            raise ModelError(
                f"{self.source}: the initial values of {listing(cycle)} depend on themselves. "
                "Give one of them a number."
            )
        if key not in self._starts:
            self._starting.append(key)
            self._starts[key] = self.set_start(id_, phase, partial(self._file_start, id_, phase))
            self._starting.pop()
        return self._starts[key]

    def _file_start(self, id_: str, phase: Phase) -> str:
        quantity, place = self.quantities[id_], self._place(id_)
        formula = quantity.assignment if quantity.rule is None else quantity.rule
        if formula is not None:
            return as_text(formula, partial(self.at_start, phase=phase, place=place), place)
        if quantity.value is None:
            raise ModelError(f"{place} has no value. Give it one, or an initial assignment.")
        if quantity.is_amount == quantity.value_is_amount:
            return self._file_value(id_, "_0" if self._moves(id_) or self.is_set(id_) else "")
        size = self.at_start(quantity.compartment, phase, place)
        if quantity.value_is_amount:
            return f"{self._file_value(id_, '_amount_0')} / {size}"
        return f"{self._file_value(id_, '_concentration_0')} * {size}"

    def _file_value(self, id_: str, suffix: str) -> str:
        value = self.quantities[id_].value
        if value is None or not math.isfinite(value):
            return write_number(math.nan if value is None else value)
        if id_ not in self._value_names:
            name = self.names.new(self.names[id_] + suffix) if suffix else self.names[id_]
            self._value_names[id_], self.values[name] = name, value
        return self._value_names[id_]

    def _write_state(self, id_: str) -> None:
        quantity, state, place = self.quantities[id_], self.state_of(id_), self._place(id_)
        diluted = self.is_diluted(id_)
        if diluted:
            self.write(f"{self.names[id_]} = {state} / {self.names[quantity.compartment]}")
        rhs = quantity.rate
        if diluted or rhs is None:
            rhs = rate_of_amount(self.quantities, id_)
            if not diluted and not quantity.is_amount:
                rhs = g.div(rhs, g.symbol(quantity.compartment))

        def start(phase: Phase) -> str:
            value = self.at_start(id_, phase, place)
            if not diluted:
                return value
            if self.preequilibrates and phase == Phase.SIMULATION:
                # The compartment may have grown during pre-equilibration.
                return f"{value} * {self.names[quantity.compartment]}"
            return f"{value} * {self.at_start(quantity.compartment, phase, place)}"

        if self.preequilibrates:
            guess = start(Phase.PREEQUILIBRATION)
            steady = f"steady({guess})"
            first = self.carried_over(id_, steady, partial(start, Phase.SIMULATION))
            if steady not in first:
                first = f"where(t < 0, {guess}, {first})"
        else:
            first = start(Phase.SIMULATION)
        self.write(f"d{state}/dt = {self._running(rhs, id_)}")
        self.write(f"{state}(0) = {first}")

    def _write_event(self, event: Event, place: str) -> None:
        name_of = partial(self.during_run, place=place)
        head = [as_condition(event.condition, name_of, place)]
        for option, node in (("delay", event.delay), ("priority", event.priority)):
            if node not in (ZERO, NO_PRIORITY):
                head.append(f"{option} = {as_text(node, name_of, place)}")
        head += [f"{flag} = false" for flag in EVENT_FLAGS if not getattr(event, flag)]
        jumps = []
        for id_, value in zip(event.targets, event.values, strict=True):
            if self.is_diluted(id_):
                jumps += self._fill_later(event, id_, as_text(value, name_of, place), place)
                value = g.mul(value, g.symbol(self.quantities[id_].compartment))
            jumps.append(f"{self.state_of(id_)} = {as_text(value, name_of, place)}")
        self.write(f"when {', '.join(head)}: {', '.join(jumps)}")

    def _fill_later(self, event: Event, id_: str, value: str, place: str) -> list[str]:
        """A concentration from the trigger fills the compartment as it is at the execution.

        Where that may be another size, the event sets off a second one, which comes at once.
        """
        compartment = self.quantities[id_].compartment
        size = self.quantities[compartment]
        others = [e for e in self._events.values() if e is not event]
        resized = size.rule is not None or any(compartment in e.targets for e in others)
        is_delayed = event.delay is not ZERO
        if not event.values_at_trigger or not ((resized and others) or is_delayed):
            return []
        if compartment in event.targets:
            if not resized and size.rate is None:
                return []
            raise ModelError(
                f"{place} sets both '{id_}' and its compartment with values from the trigger "
                "time, which is not supported where the size also changes otherwise. Split it."
            )
        wanted, due = (self.names.new(f"{self.names[id_]}_{word}") for word in ("wanted", "due"))
        amount = f"{self.state_of(id_)} = {wanted} * {self.names[compartment]}"
        self.write(f"{wanted}(0) = 0\n{due}(0) = 0")
        self.write(f"when {due} > 0.5, priority = 1 / 0: {amount}, {due} = 0")
        return [f"{wanted} = {value}", f"{due} = 1"]
