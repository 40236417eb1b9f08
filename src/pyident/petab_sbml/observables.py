"""PEtab's observables as lines of the model, columns of the data, and their `Noise`."""

import math
import re
from functools import partial
from typing import Any

from pyident.errors import ModelError
from pyident.language import graph as g
from pyident.language.parser import parse_expression
from pyident.language.writing import write_number
from pyident.petab_sbml.conditions import ConditionWriter
from pyident.petab_sbml.formulas import read_formula
from pyident.petab_sbml.operators import TIME, as_text
from pyident.petab_sbml.parameters import SCALES
from pyident.petab_sbml.priors import LOG_OF_BASE
from pyident.petab_sbml.tables import WORD, Row
from pyident.specification.options import Noise

_PLACEHOLDER = re.compile(r"(observable|noise)Parameter([1-9]\d*)_(\w+)")
# What these mean in a formula, unless the problem has an id of that spelling.
_BUILT_IN = {"time": TIME, "t": TIME}
_DISTRIBUTIONS = ("normal", "laplace")
_CONSTANTS = {"pi": math.pi, "true": 1.0, "false": 0.0, "inf": math.inf}


class Observables:
    def __init__(self, writer: ConditionWriter) -> None:
        self._writer, self._sheet = writer, writer.sheet
        self._rows = writer.tables.observables
        self.names: dict[str, str] = {}
        self._placeholders: dict[tuple[str, str], int] = {}  # how many an observable has of a kind

    def write(self) -> dict[str, Noise]:
        """Define each measured observable, and give its noise."""
        measured = [id_ for id_ in self._rows if id_ in self._sheet.measurements]
        for id_ in measured:
            self._sheet.add(self._define(id_), self._values(id_))
        noise = {self.names[id_]: self._noise(id_) for id_ in measured}
        for id_ in measured:
            self._check_overrides(id_)
        return noise

    def _define(self, id_: str) -> str:
        writer = self._writer
        if id_ not in self.names:
            shadows = id_ in writer.quantities
            name = writer.names.new(f"{id_}_observed") if shadows else writer.names[id_]
            self.names[id_] = name
            writer.write(f"{name} = {self._formula(id_, 'observableFormula')}")
        return self.names[id_]

    def _values(self, id_: str) -> dict[int, float]:
        is_log = self._kind(id_)[0] != "lin"
        values = {}
        for position, row in self._sheet.measurements[id_].items():
            values[position] = value = row.number("measurement", math.nan)
            if math.isinf(value) or (is_log and value <= 0):
                need = "above zero, for its logarithm" if is_log else "finite"
                row.refuse("measurement", f"{value:g} must be {need}. Correct or remove the row.")
        return values

    def _kind(self, id_: str) -> tuple[str, str]:
        """The scale of the noise, and its distribution."""
        row = self._rows[id_]
        if self._writer.tables.version == 1:
            scale = row.choice("observableTransformation", SCALES)
            return scale, row.choice("noiseDistribution", _DISTRIBUTIONS)
        kinds = [f"{s}-{d}".removeprefix("lin-") for s in SCALES for d in _DISTRIBUTIONS]
        scale, _, distribution = row.choice("noiseDistribution", kinds).rpartition("-")
        return scale or "lin", distribution

    def _noise(self, id_: str) -> Noise:
        row, (scale, distribution) = self._rows[id_], self._kind(id_)
        # Noise takes the sd of the natural logarithm, and PEtab gives Laplace's scale b.
        factor = LOG_OF_BASE.get(scale, 1.0) * (math.sqrt(2) if distribution == "laplace" else 1)
        text = self._formula(id_, "noiseFormula", factor)
        options: dict[str, Any] = {
            "known": True,
            "log": scale != "lin",
            "distribution": distribution,
        }
        node = parse_expression(text, row.place)
        if g.names_in([node]):
            return Noise(sd=text, **options)
        if not 0 < node.value < math.inf:
            row.refuse("noiseFormula", f"the sd is {node.value:g}. Make it a number above zero.")
        return Noise(sd=node.value, **options)

    def _formula(self, id_: str, column: str, factor: float = 1.0) -> str:
        place = f"{self._rows[id_].place}: the {column} of '{id_}'"
        formula = g.mul(read_formula(self._rows[id_][column], place), g.const(factor))
        name_of = partial(self._name_of, owner=id_, in_noise=column == "noiseFormula", place=place)
        return as_text(formula, name_of, place)

    def _name_of(self, id_: str, owner: str, in_noise: bool, place: str) -> str:
        writer = self._writer
        match = _PLACEHOLDER.fullmatch(id_) if writer.tables.version == 1 else None
        for kind in ("observable", "noise"):
            if id_ in (listed := self._listed(owner, kind)):
                return self._placeholder(id_, owner, kind, listed.index(id_) + 1)
        if match and match[3] == owner:
            return self._placeholder(id_, owner, match[1], int(match[2]))
        if id_ in self._rows and (id_ not in writer.quantities or (in_noise and id_ == owner)):
            return self._define(id_)
        if id_ in writer.quantities:
            return writer.during_run(id_, place)
        if match:
            raise ModelError(f"{place} uses '{id_}'. End a placeholder with '_{owner}'.")
        if id_ in _CONSTANTS:
            return write_number(_CONSTANTS[id_])
        return writer.during_run(_BUILT_IN.get(id_, id_), place)

    def _listed(self, id_: str, kind: str) -> list[str]:
        """The placeholders that format 2 declares."""
        return WORD.findall(self._rows[id_][f"{kind}Placeholders"])

    def _placeholder(self, id_: str, owner: str, kind: str, position: int) -> str:
        column, writer = f"{kind}Parameters", self._writer
        self._placeholders[owner, column] = max(
            position, self._placeholders.get((owner, column), 0)
        )

        def override(row: Row) -> float | str:
            entries = row.entries(column)
            if len(entries) < position:
                row.refuse(
                    column, f"there is no value for '{id_}'. Add it, after a ';' if need be."
                )
            given = entries[position - 1]
            if isinstance(given, str):
                return writer.during_run(writer.parameter_id(given, row, column), row.place)
            return given

        if owner not in self._sheet.measurements:
            self._rows[owner].refuse("observableId", f"no measurement gives '{id_}'. Add one.")
        choices = {k: override(row) for k, row in self._sheet.measurements[owner].items()}
        return writer.helper(id_, self._sheet.select(id_, choices))

    def _check_overrides(self, id_: str) -> None:
        for kind in ("observable", "noise"):
            column = f"{kind}Parameters"
            count = len(self._listed(id_, kind)) or self._placeholders.get((id_, column), 0)
            for row in self._sheet.measurements[id_].values():
                if len(row.entries(column)) > count:
                    row.refuse(
                        column,
                        f"'{row[column]}' has more values than the {count} placeholder(s) of "
                        f"'{id_}'. Remove them, or use them in its formulas.",
                    )
