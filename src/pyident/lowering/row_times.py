"""Times that the model takes from the data: its dates, and where each `change` begins."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyident.arrays import Floats
from pyident.black_box.calls import box_of
from pyident.compiler.system import System
from pyident.errors import ModelError
from pyident.language import graph as g
from pyident.language.graph import ZERO, Node
from pyident.language.parser import DATE
from pyident.lowering.runs import Runs
from pyident.specification.observables import Observable
from pyident.specification.setup import SimulationSetup

# These begin the names of covariates: the time of a row less a span, and that of an output's last
# observation.
SPAN, LAST = "span#", "last#"


def without_changes(setup: SimulationSetup, nodes: list[Node], outputs: list[str]) -> list[Node]:
    """change(x) is x less x at an earlier time, whose states are named `state@covariate`."""
    if not any(each.op == "change" for each in g.in_order(nodes)):
        return nodes
    return [_written_out(setup, *pair) for pair in zip(nodes, outputs, strict=True)]


def _written_out(setup: SimulationSetup, node: Node, output: str) -> Node:
    equations, data = setup.equations, setup.fitted or setup
    changes = [each for each in g.in_order([node]) if each.op == "change"]
    swaps = {}
    for change in changes:
        inner, span = change.args
        if any(each.op == "change" or each.name in setup.inputs for each in g.in_order([inner])):
            raise ModelError(
                f"In '{output}', change() has an input or another change() within it. Make that "
                "a state."
            )
        if box_of(equations):
            raise ModelError("change() cannot look into a black box. Give it the earlier times.")
        since = f"{SPAN}{span.value!r}"
        if span is ZERO:
            names = filter(data.column, [output, *equations.values])
            users = (n for n in names if change in g.in_order([equations.values.get(n, ZERO)]))
            since = LAST + next(users, "")
        earlier = {x: g.symbol(f"{x}@{since}") for x in equations.states} | {"t": g.symbol(since)}
        swaps[change] = g.sub(inner, g.substitute([inner], earlier)[0])
    return g.replace([node], swaps)[0] if swaps else node


def with_lookbacks(system: System) -> System:
    """The earlier states become states, which only the samples fill."""
    targets = [name for name in system.covariates if "@" in name and "#" in name]
    if not targets:
        return system
    lookbacks = tuple((name.partition("@")[2], name.partition("@")[0], name) for name in targets)
    others = [name for name in system.covariates if name not in targets]
    return replace(
        system,
        covariates=tuple(dict.fromkeys([*others, *(time for time, _, _ in lookbacks)])),
        states=(*system.states, *targets),
        starts=system.starts + (ZERO,) * len(targets),
        rhs=system.rhs + (ZERO,) * len(targets),
        lookbacks=lookbacks,
    )


def earlier_times(runs: Runs, covariate: str) -> Floats:
    """For each row. A change counts from t0 at the earliest."""
    if covariate.startswith(SPAN):
        earlier = runs.time - float(covariate.removeprefix(SPAN))
        return np.maximum(earlier, 0) if runs.setup.equations.states else earlier
    data = _runs_of_data(runs)
    column = data.setup.column(covariate.removeprefix(LAST)) if covariate != LAST else None
    seen = np.ones(len(data.rows), dtype=bool)
    if column:
        seen = ~np.isnan(data.setup.table.censored(column)[0])[data.rows]
    pieces = []
    for e, times in zip(
        _in_data(runs, data), np.split(runs.time, runs.first_row[1:-1]), strict=True
    ):
        rows = slice(*data.first_row[e : e + 2])
        pieces.append(_since_last(times, np.unique([0, *data.time[rows][seen[rows]]])))
    return np.concatenate(pieces)


def _since_last(times: Floats, observed: Floats) -> Floats:
    """Between observations, or after them, the span is that of the next one or the last."""
    observed = observed[np.isfinite(observed)]
    following = np.minimum(np.searchsorted(observed, times), len(observed) - 1)
    end, begin = observed[following], observed[np.maximum(following - 1, 0)]
    earlier = np.where(times == end, begin, times - (end - begin))
    return np.where(np.isinf(times), end, np.maximum(earlier, observed[0]))


def refuse_early_changes(runs: Runs, observable: Observable) -> None:
    """What was counted before t0 is unknown to the model."""
    setup = runs.setup
    spans = [node.args[1].value for node in g.in_order([observable.node]) if node.op == "change"]
    if not spans or not setup.equations.states or setup.fitted:
        return
    runs.refuse(
        (abs(observable.observed[runs.rows]) > 0)
        & ((runs.time <= 0) | (runs.time < max(spans) * (1 - 1e-12))),
        setup.column(observable.name),
        lambda k: (
            f"this is a change over a time that begins before t0 = {setup.t0:g}, where the model "
            f"starts. Start it earlier, as with t0 = "
            f"{setup.t0 + runs.time[k] - (max(spans) or 1):g}, or empty the cell."
        ),
    )


def date_in_runs(runs: Runs, name: str) -> Floats:
    """A date's time since t0 in each experiment, whose own dates count from its first."""
    setup, date = runs.setup, name.removeprefix(DATE)
    if setup.calendar is None:
        line = setup.equations.dates.get(name, "An expression")
        source = (setup.fitted or setup).table.source
        raise ModelError(
            f"{line}: {date.removesuffix('T00:00:00')} is a date, but the times in {source} "
            "are not. Write the time since t0 as a number. If it is arithmetic, write its result."
        )
    instant = np.array(date, "datetime64[us]")
    return np.array([runs.times_of(instant, e, date) for e in range(len(runs))]) - setup.t0


def _runs_of_data(runs: Runs) -> Runs:
    setup = runs.setup.fitted
    if setup is None:
        return runs
    return Runs(setup, np.zeros(len(setup.table), dtype=bool), timed=True)


def _in_data(runs: Runs, data: Runs) -> Sequence[int]:
    """The data's experiment for each of these. A new one is taken to be like the first."""
    if runs is data:
        return range(len(runs))
    known = {str(label): e for e, label in enumerate(data.labels)}
    return [known.get(str(label), 0) for label in runs.labels]
