"""The observed outputs of a problem, each with its data and its noise."""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from pyident.arrays import Floats
from pyident.errors import DataError, PyidentError, hint_at, listing, suggestion
from pyident.language import graph as g
from pyident.language.graph import ZERO, Node
from pyident.specification.options import COUNTS, Noise
from pyident.specification.setup import SimulationSetup

# The named weightings, as powers of |y| in the sd.
_POWERS: dict[object, float] = {"none": 0.0, "direct": -0.5, "inverse": 0.5}


@dataclass(frozen=True, eq=False)
class Observable:
    """One output, with its noise as model/noise.hpp takes it. Arrays follow the table."""

    name: str
    node: Node
    observed: Floats  # NaN where there is nothing
    sd: Floats
    relative: float = 0.0
    model_sd: Node = ZERO
    log: bool = False
    power: float = 0.0
    distribution: str = "normal"
    scaled: bool = False  # `model_sd` is a factor on `sd`
    correlation: tuple[Node, ...] = ()  # τ and the nugget
    limits: Floats | None = None  # [lower, upper][row]; a value that reaches one is censored

    @property
    def noise_nodes(self) -> list[Node]:
        return [self.model_sd, *self.correlation]

    @classmethod
    def everywhere(cls, name: str, node: Node, rows: int) -> "Observable":
        """An observable that only asks for the model's values."""
        return cls(name, node, np.zeros(rows), np.ones(rows))


@dataclass(frozen=True)
class CostOptions:
    """What, beyond the observables, turns residuals into a cost."""

    known: bool = False  # the sds are absolute: given, or estimated as parameters
    input_noise: Mapping[str, Noise] = field(default_factory=dict)
    input_covariance: Literal["full", "diagonal"] = "full"
    loss: Literal["squares", "huber", "soft_l1"] = "squares"
    cutoff: float = 1.345
    priors: bool = False


def refuse_rows(
    setup: SimulationSetup, bad: NDArray[np.bool_], column: str, why: Callable[[int], str]
) -> None:
    """Raise an error about the first bad row, if there is one."""
    if bad.any():
        row = int(bad.argmax())
        raise DataError(f"{setup.table.place(row, column)}: {why(row)}")


def observed_outputs(
    setup: SimulationSetup, noise: Noise | Mapping[str, Noise]
) -> dict[str, Noise]:
    """The model's names that are data columns, or that a layout without values gives a noise."""
    defined, table = setup.equations.values, setup.table
    names = [name for name in defined if setup.column(name)]
    by_name = {} if isinstance(noise, Noise) else noise
    names = [n for n in names if n in by_name or not _is_setting(setup, n)] or names
    for name in by_name:
        if name not in (names or defined):
            hint = hint_at(name, names, "The observed ones are")
            raise PyidentError(f"noise names '{name}', which is not an observed output.{hint}")
    if not names and not by_name:
        wide = " If it has a column or a row for each well or sample, set the data option 'wide'."
        headers = [f"{c} ({table.units[c]})" if c in table.units else c for c in table.columns]
        raise DataError(
            f"No column of {table.source} ({listing(headers)}) is a name that the model "
            f"defines ({listing(defined)}), so nothing is observed. Rename a column, or add a "
            "line such as 'column = state' to the model."
            + wide
            * (len(headers) > 3 and table.parts[2].from_file and not table.sets)
        )
    if isinstance(noise, Noise) or not noise:
        return dict.fromkeys(names, noise if isinstance(noise, Noise) else Noise())
    if missing := [name for name in names if name not in noise]:
        raise PyidentError(f"noise has no entry for {listing(missing)}. Give every output its own.")
    return {name: noise[name] for name in names or noise}


def _is_setting(setup: SimulationSetup, name: str) -> bool:
    """A line such as `Dose = 100`, beside a column that is constant too, observes nothing."""
    if setup.equations.values[name].op != "const":
        return False
    column = str(setup.column(name))
    values = setup.table.numbers(column) if setup.table.is_numeric(column) else np.empty(0)
    values = values[~np.isnan(values)]
    return len(values) > 0 and bool((values == values[0]).all())


def overruled_columns(setup: SimulationSetup, outputs: Collection[str]) -> Iterator[str]:
    """The constants, given or in the model, that differ from a column of their name."""
    lines = {n: node.value for n, node in setup.equations.values.items() if node.op == "const"}
    table = setup.table
    for name, value in {**lines, **setup.constants}.items():
        if name in table.columns and name not in outputs and table.is_numeric(name):
            column = table.numbers(name)
            if not np.allclose(column[~np.isnan(column)], value, rtol=1e-9, atol=0):
                yield name


def read_observations(setup: SimulationSetup, name: str) -> tuple[Floats, Floats]:
    """The values, and the side on which each is censored, or 0."""
    column, rows = setup.column(name), len(setup.table)
    return setup.table.censored(column) if column else (np.full(rows, np.nan), np.zeros(rows))


def make_observable(
    setup: SimulationSetup, name: str, noise: Noise, observed: Floats, sides: Floats | None = None
) -> Observable:
    """The observable of an output, with every row checked."""
    column = setup.column(name) or name
    seen = ~np.isnan(observed)
    refuse_rows(setup, np.isinf(observed), column, lambda _: "it is infinite. Empty the cell.")
    limits = _limits(setup, column, noise, observed, sides)
    if noise.distribution in COUNTS:
        return _counts(setup, name, noise, observed)
    if noise.log:
        refuse_rows(
            setup,
            (observed if limits is None else np.clip(observed, *limits)) <= 0,
            column,
            lambda row: f"{observed[row]:g} has no logarithm. Empty the cell, or drop log=True.",
        )
    node = setup.equations.values[name]
    sd, model_sd = stated_sd(setup, name, noise, seen)
    relative = noise.relative
    if noise.estimate:
        model_sd, sd = g.symbol(f"sd_{name}"), np.zeros_like(sd)
    if noise.relative_to == "fitted":
        model_sd, relative = g.add(model_sd, g.mul(g.const(relative), g.absolute(node))), 0.0
    power = _POWERS.get(noise.weights, 0.0) if _is_weighting(setup, noise) else 0.0
    if model_sd is ZERO and (relative or power):
        refuse_rows(
            setup,
            ((observed if limits is None else np.clip(observed, *limits)) == 0)
            & ((sd == 0) | (power != 0)),
            column,
            lambda _: (
                "the noise depends on the size of the value alone, so a value of 0 has no usable "
                "sd. Give Noise(sd=..., relative=...), or empty the cell."
            ),
        )
    scaled = name in setup.scaled_outputs and not noise.known  # as in a plan with its own noise
    if scaled and model_sd is ZERO:
        model_sd = g.symbol(f"sd_{name}")
    elif scaled:
        # All of the stated noise goes into the graph, under the factor.
        is_column = isinstance(noise.sd, str) and sd[seen].any()
        stated = g.symbol(str(noise.sd)) if is_column else g.const(np.nanmax(sd, initial=0))
        model_sd, sd = g.mul(g.symbol(f"sd_{name}"), g.add(model_sd, stated)), 1 + 0 * sd
        if relative:
            raise PyidentError(
                f"With an expression for the sd of '{name}', use relative_to='fitted'."
            )
    added = (f"tau_{name}", f"nugget_{name}") if noise.correlation else ()
    correlation = tuple(g.symbol(n) if n in setup.given_names else ZERO for n in added)
    kind = noise.distribution, scaled, correlation, limits
    return Observable(name, node, observed, sd, relative, model_sd, noise.log, power, *kind)


def _limits(
    setup: SimulationSetup, column: str, noise: Noise, observed: Floats, sides: Floats | None
) -> Floats | None:
    """A limit that all censored cells share holds for the other rows too, where data is redrawn."""
    if noise.limits is None and (sides is None or not sides.any()):
        return None
    limits = np.outer(np.array(noise.limits or (-np.inf, np.inf), float), np.ones(len(observed)))
    if sides is None:
        return limits
    if noise.distribution in COUNTS or noise.correlation:
        kind = "correlation='ar1'" if noise.correlation else f"distribution='{noise.distribution}'"
        cure = f"a censored value cannot go with {kind}. Empty the cell, or state other noise."
        refuse_rows(setup, sides != 0, column, lambda _: cure)
    for limit, side in zip(limits, (-1, 1), strict=True):
        own, measured = observed[sides == side], observed[sides == 0]
        if np.isinf(limit[0]) and len(set(own)) == 1 and not (side * (measured - own[0]) > 0).any():
            limit[:] = np.nextafter(own[0], side * np.inf)
        limit[sides == side], limit[sides == -side] = own, side * np.inf
    return limits


def with_shared_limits(noise: Noise, observable: Observable) -> Noise:
    """For other rows: a limit that all the censored cells share."""
    if np.isfinite(np.array(noise.limits or (), float)).any() or observable.limits is None:
        return noise
    # A row that is censored on one side has no limit on the other.
    lower, upper = observable.limits
    inside = (observable.observed > lower) & (observable.observed < upper)
    limits = float(lower[inside].min(initial=np.inf)), float(upper[inside].max(initial=-np.inf))
    return replace(noise, limits=limits) if np.isfinite(limits).any() and inside.any() else noise


def _counts(setup: SimulationSetup, name: str, noise: Noise, observed: Floats) -> Observable:
    column, rows = setup.column(name) or name, len(observed)
    refuse_rows(
        setup,
        (observed < 0) | (observed % 1 > 0),
        column,
        lambda row: (
            f"{observed[row]:g} is not a count, which is a whole number, 0 or more. Give the "
            "counts as they were made, before any scaling, or state other noise."
        ),
    )
    size = g.symbol(f"size_{name}") if noise.distribution == "negative_binomial" else ZERO
    trials = np.full(rows, float(size is ZERO))
    if isinstance(noise.trials, str):
        if not (source := setup.columns.get(noise.trials)):
            hint = suggestion(noise.trials, setup.table.columns) or " Name one, or give a number."
            raise DataError(
                f"trials='{noise.trials}' is not a column of {setup.table.source}.{hint}"
            )
        trials = setup.table.numbers(source)
        fine = (trials >= 1) & (np.nan_to_num(trials, posinf=0.5) % 1 == 0)
        cure = f"the trials must be a whole number, 1 or more. Correct it, or empty '{name}'."
        refuse_rows(setup, ~fine & ~np.isnan(observed), source, lambda _: cure)
        trials = np.where(fine, trials, np.nan)
    elif noise.trials:
        trials[:] = noise.trials
    refuse_rows(
        setup,
        (observed > trials) & (noise.trials is not None),
        column,
        lambda row: (
            f"{observed[row]:g} successes cannot come from {trials[row]:g} trials. Correct it."
        ),
    )
    node = setup.equations.values[name]
    return Observable(name, node, observed, trials, model_sd=size, distribution=noise.distribution)


def noise_sources(setup: SimulationSetup, noise: Noise, name: str = "") -> list[Node]:
    """What the noise of output `name` reads: other rows have to give it too, or say whose it is."""
    added = [g.symbol(n) for n in (f"sd_{name}", f"size_{name}") if n in setup.parameters]
    model_sd = stated_sd(setup, "", noise, np.zeros(len(setup.table), dtype=bool))[1]
    if model_sd is not ZERO:
        return [model_sd, *added]
    named = [part for part in (noise.sd, noise.weights, noise.trials) if isinstance(part, str)]
    return [g.symbol(column) for column in filter(None, map(setup.columns.get, named))] + added


def _is_weighting(setup: SimulationSetup, noise: Noise) -> bool:
    return noise.weights in _POWERS and noise.weights not in setup.columns


def stated_sd(
    setup: SimulationSetup, name: str, noise: Noise, needed: NDArray[np.bool_]
) -> tuple[Floats, Node]:
    """The part of the sd that is known for each row, and the part that the model computes."""
    table, rows = setup.table, len(setup.table)

    def positive_column(column: str, what: str, zero_is_fine: bool = False) -> Floats:
        found = table.numbers(column)
        fine = np.isfinite(found) & ((found > 0) | (zero_is_fine & (found == 0)))
        refuse_rows(
            setup,
            needed & ~fine,
            column,
            lambda row: (
                f"the {what} of '{name}' is {'missing' if np.isnan(found[row]) else found[row]}, "
                f"but must be above zero. Correct it, or empty the cell of '{name}'."
            ),
        )
        return np.where(fine, found, np.nan)

    if _is_weighting(setup, noise):
        return np.ones(rows), ZERO
    if isinstance(noise.weights, str):
        if column := setup.columns.get(noise.weights):
            return positive_column(column, "weight") ** -0.5, ZERO
        raise DataError(
            f"The weights '{noise.weights}' are not a column of {table.source}, nor 'none', "
            f"'direct' or 'inverse'.{suggestion(noise.weights, table.columns)}"
        )
    if noise.weights is not None:
        return np.full(rows, noise.weights**-0.5), ZERO
    if not isinstance(noise.sd, str):
        return np.full(rows, noise.sd or (0.0 if noise.relative else 1.0)), ZERO
    column = setup.column(noise.sd) if noise.sd not in setup.equations.values else None
    if column:
        return positive_column(column, "sd", zero_is_fine=noise.relative > 0), ZERO
    place = f"The sd of '{name}'"
    node = setup.equations.expression(noise.sd, place)
    setup.require_names(g.names_in([node]), place)
    return np.zeros(rows), node
