"""The value and the gradient of a derived quantity."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pyident.arrays import Floats
from pyident.black_box.calls import box_of
from pyident.data import Table
from pyident.data.column import Column
from pyident.data.labels import spelt_as
from pyident.errors import PyidentError, listing
from pyident.language import graph as g
from pyident.language.derivatives import partials
from pyident.language.graph import TIME, ZERO, Node
from pyident.language.parser import DATE
from pyident.model.peaks import find_peak
from pyident.model.prediction_grid import PredictionGrid
from pyident.model.simulation import objective_of_values, simulate
from pyident.specification.quantities import Quantity, Term
from pyident.specification.setup import SimulationSetup

_AREA = "area#"
# Points over which a peak is first sought, beside the data's own. A round number.
_SURVEY = 2001


class SeveralValues(PyidentError):
    """The quantity differs between experiments or rows, and none was chosen."""


class Probe(NamedTuple):
    """An expression at the one row of `setup`."""

    node: Node
    setup: SimulationSetup


class Evaluation:
    """`linearised` is the value, and then its derivative by each θ.

    `at` gives the row, as for `PredictionGrid`, where the quantity does not give it itself.
    """

    def __init__(
        self, setup: SimulationSetup, quantity: Quantity, theta: Floats, at: Any, place: str
    ) -> None:
        self._theta, self._at, self._place = theta, at, place
        self.notes: list[str] = []
        nodes = [quantity.node, *(term.node for term in quantity.terms.values())]
        self._setup = setup = _with_entries(setup, g.names_in(nodes))
        self._entries = {name: j for j, name in enumerate(setup.estimated)}
        self._probes: dict[str, Probe | None] = {}
        self._node, terms = self._in_terms(quantity)
        self._terms = terms
        names = g.names_in([self._node])
        parts = [self._of_term(n, terms.get(n) or Term("value", g.symbol(n))) for n in names]
        slopes = partials([self._node], names)[0]
        self._values = {name: float(part[0]) for name, part in zip(names, parts, strict=True)}
        wanted = [self._node, *(slopes.get(name, ZERO) for name in names)]
        value, *weights = g.compute(wanted, self._values)
        gradient = np.array(weights) @ np.reshape(parts, (-1, 1 + len(theta)))[:, 1:]
        self.linearised: Floats = np.r_[value, gradient]

    def as_dates(self, times: ArrayLike) -> tuple[pd.Timestamp, ...]:
        """Nothing, unless the quantity is the time of a peak and the data has dates."""
        term, calendar = self._terms.get(self._node.name), self._setup.calendar
        if term is None or term.kind != "peak_time" or calendar is None:
            return ()
        if self._survey(term)[0] != self._setup.own_time:
            return ()
        return tuple(map(pd.Timestamp, calendar.dates(np.asarray(times), [self._label(term)])))

    def probe(self) -> Probe:
        """The whole quantity as an expression at one row, at which a profile can hold it."""
        own = [name for name in self._probes if name.startswith("term#")]
        probes = [probe for name in own if (probe := self._probes[name])]
        if len(probes) < len(own) or len(own) > 1:
            raise PyidentError(
                f"{self._place} cannot be profiled: it has a peak, the area of an algebraic model, "
                'or several values of curves. Use method="delta".'
            )
        setup, others = self._setup, [name for name in self._probes if name not in own]
        if not set(others).isdisjoint(setup.equations.states):
            raise PyidentError(f'{self._place} has values at two times. Use method="delta".')
        unlabelled = [name for name in others if name in setup.parameters]
        if unlabelled and self._terms[own[0]].label is not None:
            raise PyidentError(
                f"{self._place} cannot be profiled, since {listing(unlabelled)} may be of another "
                f"experiment. Write it as {unlabelled[0]}[...], or use at=."
            )
        # What the data give may belong to another row than the probe's.
        given = {name: g.const(self._values[name]) for name in others if name not in unlabelled}
        row = probes[0] if probes else Probe(ZERO, self._row(Term("value", ZERO), self._at))
        return Probe(g.substitute([self._node], given | dict.fromkeys(own, row.node))[0], row.setup)

    def _in_terms(self, quantity: Quantity) -> tuple[Node, Mapping[str, Term]]:
        """Its node and terms, such that the node can be computed from the values of its symbols."""
        setup, node, terms = self._setup, quantity.node, dict(quantity.terms)
        if not terms:
            shared = [n for n, p in setup.parameters.items() if p.fixed or not p.per_experiment]
            if set(g.names_in([node])) <= {*shared, *setup.constants} and not g.opaque_nodes(
                [node]
            ):
                return node, {}
            return g.symbol("term#"), {"term#": Term("value", node)}
        opaque = {
            each: g.symbol(f"term#opaque{k}") for k, each in enumerate(g.opaque_nodes([node]))
        }
        if not terms.keys().isdisjoint(g.names_in(opaque)):
            raise PyidentError(
                f"{self._place}: a change() or a black box cannot take a feature of a curve, or an "
                "experiment. Give it a name in the model, and write those after that name."
            )
        terms |= {symbol.name: Term("value", each) for each, symbol in opaque.items()}
        # Beside a peak's time, which is on the data's scale, so is a date.
        return self._on_scale_of_data(g.replace([node], opaque)[0]), terms

    def _on_scale_of_data(self, node: Node) -> Node:
        """The model counts its dates from t0."""
        dates = [g.symbol(name) for name in g.names_in([node]) if name.startswith(DATE)]
        return g.replace([node], {date: g.add(date, g.const(self._setup.t0)) for date in dates})[0]

    def _of_term(self, name: str, term: Term) -> Floats:
        setup, result = self._setup, np.zeros(1 + len(self._theta))
        if name in self._entries:
            result[[0, 1 + self._entries[name]]] = self._theta[self._entries[name]], 1
            return result
        if name in setup.held:
            result[0] = setup.held[name]
            return result
        self._probes[name] = None
        if term.kind == "value" and not term.places:
            probe = Probe(term.node, self._row(term, self._at))
        elif term.kind == "value":
            along = self._survey(term)[0]
            probe = Probe(term.node, self._along(term, along, self._number(term, term.places[0])))
        elif term.kind == "area":
            probe = self._area(term)
        else:
            return self._peak(term)
        if bool(probe.setup.equations.states) == bool(setup.equations.states):
            self._probes[name] = probe
        objective = objective_of_values(probe.setup, {name: probe.node})
        return simulate(objective, self._theta, sensitivities=True)[0, :, 0]

    def _grid(self, term: Term, at: Any) -> PredictionGrid:
        setup = self._setup
        if term.label is not None:
            if not isinstance(at, Mapping | pd.DataFrame | None):
                at = {PredictionGrid(setup, {"": term.node}, None).predictor: at}
            at = {**self._columns(at), str(setup.experiment): term.label}
        grid = PredictionGrid(setup, {"": term.node}, {} if at is None else at)
        if len(grid.rows) != 1:
            raise SeveralValues(
                f"{self._place} has a value for each of {len(grid.rows)} rows of "
                f"{listing(grid.rows.columns)}. Choose one with at=, or use predict()."
            )
        return grid

    def _row(self, term: Term, at: Any) -> SimulationSetup:
        return self._grid(term, at).setup_for([0])

    @staticmethod
    def _columns(at: Any) -> dict[str, Any]:
        if isinstance(at, pd.DataFrame):
            return {str(name): column.to_numpy() for name, column in at.items()}
        return dict(at) if isinstance(at, Mapping) else {}

    def _label(self, term: Term) -> Any:
        group = (self._setup.experiment or "").casefold()
        given = [
            np.ravel(v)[0] for k, v in self._columns(self._at).items() if k.casefold() == group
        ]
        if term.label is None and given:
            return spelt_as(self._setup.experiments, given)[0]
        return term.label

    def _survey(self, term: Term) -> tuple[str, Floats]:
        """The column along which the curve runs, and where the data lie along it."""
        setup = self._setup
        grid = PredictionGrid(setup, {"": term.node}, None)
        if not (grid.timed or grid.columns):
            raise PyidentError(f"{self._place} takes a {term.kind} of a constant. Give a curve.")
        rows, along, label = grid.rows, grid.predictor, self._label(term)
        if setup.experiment and (own := rows[setup.experiment].astype(str) == str(label)).any():
            rows = rows[own]
        points = rows[along].to_numpy(dtype=float)
        begins = grid.timed and setup.equations.states
        return along, np.unique([*points[np.isfinite(points)], *[setup.t0] * bool(begins)])

    def _number(self, term: Term, node: Node) -> float:
        """A time or a limit, on the data's scale."""
        if not g.names_in([node]):
            return g.compute([node], {})[0]
        node = self._on_scale_of_data(node)
        grid = self._grid(Term("value", node, term.label), self._columns(self._at))
        found = grid.compute(self._theta)[0, :, 0]
        if found[1:].any():
            raise PyidentError(f"{self._place} has a time that is estimated. Give a number.")
        return float(found[0])

    def _span(self, term: Term, points: Floats) -> tuple[float, float]:
        low, high = [self._number(term, node) for node in term.places] or points[[0, -1]].tolist()
        endless = term.kind == "area" and self._setup.equations.states
        if not (-np.inf < low < high and (high < np.inf or endless)):
            raise PyidentError(f"{self._place} runs from {low:g} to {high:g}. Give a rising span.")
        return low, high

    def _along(self, term: Term, along: str, x: float) -> SimulationSetup:
        at = {k: v for k, v in self._columns(self._at).items() if k != along}
        return self._row(term, at | {along: x})

    def _peak(self, term: Term) -> Floats:
        along, points = self._survey(term)
        low, high = self._span(term, points)
        setup = self._along(term, along, low)

        def curve(theta: Floats, x: Floats, sensitivities: bool) -> Floats:
            objective = objective_of_values(_with_column(setup, along, x), {"": term.node})
            return np.asarray(simulate(objective, theta, sensitivities=sensitivities)[0])

        # Samples crowd where the curve moves fast, and a dose may bring a narrow peak.
        doses = [dose.time for dose in setup.doses if isinstance(dose.time, float)]
        crowded = np.quantile(points, np.linspace(0, 1, _SURVEY // 2))
        grid = np.r_[
            np.linspace(low, high, _SURVEY), crowded, doses if setup.equations.states else []
        ]
        grid = np.unique(np.clip(grid, low, high))
        grid = np.r_[grid[:-1][np.diff(grid) > 1e-9 * np.abs(grid[1:])], high]
        peak = find_peak(curve, self._theta, grid)
        if peak.at_end:
            self.notes.append(f"The curve is highest at {high:g}, where its span ends.")
        return peak.height if term.kind == "peak" else peak.place

    def _area(self, term: Term) -> Probe:
        """It is one more state, so its sensitivities hold across doses and switches."""
        along, points = self._survey(term)
        low, high = self._span(term, points)
        setup, rate = self._along(term, along, low), term.node
        equations = setup.equations
        if box_of(equations) or g.nodes_of("change", [rate]):
            raise PyidentError(
                f"{self._place}: a black box or a change() has no area. For the sum of changes, "
                "subtract two values, as in C(7) - C(0)."
            )
        if equations.states or setup.inputs:
            if along != setup.own_time or low < setup.t0:
                raise PyidentError(f"{self._place}: an area runs over time, from t0 or later.")
            rate = g.where(g.apply("gt", g.const(low - setup.t0), TIME), ZERO, rate)
        else:
            # The integrator's time stands for the distance from the lower end.
            moving = {n: g.add(TIME, g.const(low)) for n, c in setup.columns.items() if c == along}
            if along == setup.own_time:
                moving["t"] = g.add(TIME, g.const(low - setup.t0))
            rate, high = g.substitute([rate], moving)[0], high - low + setup.t0
            setup = replace(setup, time=(along := f"{_AREA}time"))
        equations = replace(
            equations,
            states=(*equations.states, _AREA),
            rhs={**equations.rhs, _AREA: rate},
            starts={**equations.starts, _AREA: ZERO},
        )
        setup = _with_column(replace(setup, equations=equations), along, np.array([high]))
        return Probe(g.symbol(_AREA), setup)


def _with_entries(setup: SimulationSetup, names: list[str]) -> SimulationSetup:
    """An entry such as `k[2]` becomes a parameter that every experiment can read."""
    entries = {
        name: replace(setup.estimated[name], per_experiment=False)
        for name in names
        if name in setup.estimated and name not in setup.parameters
    }
    return replace(setup, parameters={**setup.parameters, **entries}) if entries else setup


def _with_column(setup: SimulationSetup, name: str, values: Floats) -> SimulationSetup:
    """The setup's one row, repeated for each value."""
    columns, _, conventions = setup.table.take(np.zeros(len(values), dtype=int)).parts
    columns[name] = Column(values)
    return replace(setup, table=Table("the data", columns, np.arange(len(values)), conventions))
