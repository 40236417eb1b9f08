"""What each measurement's experiment does, in either format."""

import math
import warnings
from collections import defaultdict
from dataclasses import dataclass

from pyident.errors import listing
from pyident.petab_sbml.tables import Row, Tables, joined

_NO_CONDITION = Row("", {})


@dataclass(frozen=True, eq=False)
class Experiment:
    label: str
    preequilibration: Row | None
    # In format 1 it follows the pre-equilibration. In format 2 it is the first period's condition.
    simulation: Row
    start: float = 0.0
    later: tuple[tuple[float, Row], ...] = ()  # the other periods of format 2, by their times


def experiments_of(tables: Tables) -> list[Experiment]:
    """One for each measurement. Equal ones are the same object."""
    if tables.version == 1:
        known: dict[str, Experiment] = {}
        pairs = (_from_conditions(row, tables) for row in tables.measurements)
        return [known.setdefault(each.label, each) for each in pairs]
    periods: dict[str, dict[float, Row]] = defaultdict(dict)
    for row in tables.periods:
        own, time = periods[row["experimentId"]], row.number("time")
        if time == math.inf:
            row.refuse("time", "no period can begin at inf. Give a number, or -inf.")
        id_ = row["conditionId"] and row.reference("conditionId", tables.conditions, "condition")
        own[time] = joined(own.get(time), tables.conditions.get(id_, _NO_CONDITION))
    used = {row["conditionId"] for row in tables.periods}
    if unused := [id_ for id_ in tables.conditions if id_ not in used]:
        # A slip in one row's id would otherwise take that change out of its condition in silence.
        warnings.warn(f"No experiment uses the conditions {listing(unused)}.", stacklevel=5)
    known = {id_: _from_periods(id_, own) for id_, own in periods.items()}
    plain = Experiment("(default)", None, _NO_CONDITION)
    return [
        known[row.reference("experimentId", known, "experiment")] if row["experimentId"] else plain
        for row in tables.measurements
    ]


def _from_conditions(row: Row, tables: Tables) -> Experiment:
    column, conditions = "preequilibrationConditionId", tables.conditions
    before = row[column] and row.reference(column, conditions, "condition")
    during = row.reference("simulationConditionId", conditions, "condition")
    label = ":".join(filter(None, (before, during)))
    return Experiment(label, conditions.get(before), conditions[during])


def _from_periods(label: str, periods: dict[float, Row]) -> Experiment:
    first, *others = sorted(periods)
    start = first if first > -math.inf else min(others, default=0.0)
    later = tuple((time, periods[time]) for time in others if periods[time].cells)
    return Experiment(label, periods.get(-math.inf), periods[first], start, later)
