"""A calibration problem: a model, data, parameters and noise, checked together."""

import datetime as dt
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from types import MappingProxyType
from typing import Any, Literal, NamedTuple, NoReturn

import numpy as np
import pandas as pd

from pyident.arrays import Floats
from pyident.caching import cached_property
from pyident.checks import check_choice, number, positive
from pyident.data import read_table
from pyident.data.column import Array
from pyident.data.labels import spelt_as
from pyident.data.read import Source
from pyident.errors import DataError, ModelError, PyidentError, hint_at, listing, suggestion
from pyident.language import graph as g
from pyident.language.parser import parse_expression
from pyident.language.syntax_hints import find_date
from pyident.lowering.doses import check_doses
from pyident.lowering.objective import Objective
from pyident.lowering.runs import VaryingCondition
from pyident.lowering.schedule import SeveralSeries
from pyident.lowering.typical_sizes import magnitude
from pyident.model.model import Model, equations_of, refuse_defined
from pyident.specification import coercion
from pyident.specification.columns import check_time_unit, dose_columns, group_column
from pyident.specification.dosing_records import (
    RECORD_COLUMNS,
    names_records,
    warn_of_unread_records,
    with_records,
)
from pyident.specification.noise_parameters import (
    FIRST_SD,
    is_absolute,
    needs_likelihood,
    usable_with_correlation,
    with_noise_parameters,
)
from pyident.specification.observables import (
    CostOptions,
    Observable,
    make_observable,
    observed_outputs,
    read_observations,
)
from pyident.specification.options import Noise, Parameter, Solver
from pyident.specification.quantities import check_named
from pyident.specification.setup import SimulationSetup

MAX_PARAMETERS = 5_000


class Problem:
    """A model with data to fit it to. It is immutable, and it pickles.

    `parameters` maps names to starts or to `Parameter`s, or only lists the names, for which a fit
    then finds starts. `noise` is one `Noise`, or one for each
    output. `time` names the time column, unless it is `t` or `time`, and `experiment` the column
    that separates runs. `inputs` maps names to `Input`s, and `doses` is a list of `Dose`s, a table,
    or "AMT" for dosing records in the data. `input_noise` maps predictors, constants and initial
    states ("X(0)") to their `Noise`; `input_covariance="diagonal"` ignores the correlation that it
    causes. A robust `loss` takes over from the square at `loss_cutoff` standard deviations.
    `derived` names expressions, as `derive` takes them, that come with every fit.
    """

    _arguments: dict[str, Any]
    _setup: SimulationSetup
    _noise: dict[str, Noise]
    _observables: tuple[Observable, ...]
    _cost_options: CostOptions
    # For a saved problem that this release refuses: why, and the entries of its fit's θ.
    _outdated = ""
    _estimated: list[str]

    def __init__(
        self,
        model: Model | str,
        data: Source,
        parameters: Mapping[str, float | Parameter | None] | pd.Series | Sequence[str],
        *,
        constants: Mapping[str, float] | None = None,
        noise: Noise | Mapping[str, Noise] | None = None,
        time: str | None = None,
        t0: float | str | dt.date = 0.0,
        experiment: str | None = None,
        inputs: Mapping[str, Any] | None = None,
        doses: Any = None,
        input_noise: Mapping[str, Noise] | None = None,
        input_covariance: Literal["full", "diagonal"] = "full",
        loss: Literal["squares", "huber", "soft_l1"] = "squares",
        loss_cutoff: float = 1.345,
        solver: Solver | None = None,
        derived: Mapping[str, str] | None = None,
    ) -> None:
        check_choice(input_covariance, "input_covariance", ("full", "diagonal"))
        check_choice(loss, "loss", ("squares", "huber", "soft_l1"))
        for key, column in (("time", time), ("experiment", experiment)):
            if not isinstance(column, str | None):
                raise PyidentError(f"{key} must be the name of a column, not {column!r}.")
        mapping = coercion.as_mapping
        dose_table = None if names_records(doses) else coercion.dose_table(doses)
        given: dict[str, Any] = {
            "model": model if isinstance(model, Model) else Model(model),
            "parameters": coercion.as_parameters(parameters),
            "constants": {
                name: number(value, f"The constant '{name}'")
                for name, value in mapping(constants, "constants").items()
            },
            "noise": coercion.as_noise(Noise() if noise is None else noise, "noise") or Noise(),
            "time": time,
            "t0": coercion.as_start(t0),
            "experiment": experiment,
            "inputs": {n: coercion.as_input(n, v) for n, v in mapping(inputs, "inputs").items()},
            "doses": doses
            if names_records(doses)
            else coercion.as_doses(doses if dose_table is None else ()),
            "input_noise": {
                name: coercion.as_options(Noise, value, f"input_noise of '{name}'")
                for name, value in mapping(input_noise, "input_noise").items()
            },
            "input_covariance": input_covariance,
            "loss": loss,
            "loss_cutoff": positive(loss_cutoff, "loss_cutoff"),
            "solver": coercion.as_options(Solver, solver or Solver(), "solver"),
            "derived": mapping(derived, "derived"),
        }
        given["data"] = read_table(data, wanted=_wanted_columns(given))
        groups: dict[str, Array] = {}
        if dose_table is not None:
            given["doses"], groups = coercion.doses_from_table(
                dose_table, time, experiment, given["data"]
            )
        setup = _make_setup(given)
        if groups:
            # Only the table can say whose each dose is.
            setup, given["doses"] = replace(setup, dose_groups=groups), dose_table
        if dose_table and (column := coercion.dose_time_column(dose_table, time, experiment)):
            check_time_unit(setup, dose_table, column)
        by_output = observed_outputs(setup, given["noise"])
        by_output = {name: usable_with_correlation(name, each) for name, each in by_output.items()}
        observed = {name: read_observations(setup, name) for name in by_output}
        setup = with_noise_parameters(setup, by_output, observed)
        observables = tuple(
            make_observable(setup, n, by_output[n], *observed[n]) for n in by_output
        )
        _check_all_used(setup, observables)
        check_named(setup, given["derived"])
        cost_options = _make_cost_options(given, setup, by_output, observables)
        vars(self).update(
            _arguments=given,
            _setup=setup,
            _noise=by_output,
            _observables=observables,
            _cost_options=cost_options,
        )
        try:
            if doubt := objective_of(self).runs.late_start():
                warnings.warn(doubt, stacklevel=2)
        except SeveralSeries:
            pass  # They may be meant for fit_many(by=...). Any other use meets the error again.
        except VaryingCondition as error:
            # The table may hold separate data sets, meant for fit_many(by=...).
            if experiment is not None or not _has_groups(setup, error.column):
                raise

    @cached_property
    def _objective(self) -> Objective:
        return Objective(self._setup, self._observables, self._cost_options)

    @property
    def model(self) -> Model:
        model: Model = self._arguments["model"]
        return model

    @property
    def data(self) -> pd.DataFrame:
        """A copy of the table as it was read."""
        return self._setup.table.to_frame()

    @property
    def parameters(self) -> Mapping[str, Parameter]:
        """All of them: the fixed ones, and those that `Noise(estimate=True)` adds, too."""
        return MappingProxyType(self._setup.parameters)

    @property
    def constants(self) -> Mapping[str, float]:
        return MappingProxyType(self._setup.constants)

    @property
    def noise(self) -> Mapping[str, Noise]:
        """The noise of each observed output."""
        return MappingProxyType(self._noise)

    @property
    def outputs(self) -> tuple[str, ...]:
        """The names that are observed."""
        return tuple(self._noise)

    @property
    def solver(self) -> Solver:
        return self._setup.solver

    @property
    def derived(self) -> Mapping[str, str]:
        """The expression of each named quantity."""
        return MappingProxyType(self._arguments.get("derived", {}))

    def replace(self, **changes: Any) -> "Problem":
        """A problem with some of the constructor's arguments changed."""
        coercion.check_keys(changes, self._arguments, "replace()")
        return Problem(**self._arguments | changes)

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"A Problem cannot be changed. Use problem.replace({name}=...).")

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(Problem, **self._arguments), ()

    def __repr__(self) -> str:
        return (
            f"<Problem: {listing(self._setup.estimated) or 'nothing'} from "
            f"{listing(self.outputs)} in {self._setup.table.source}>"
        )


def _checked(problem: Problem) -> Problem:
    if not isinstance(problem, Problem):
        raise PyidentError(
            f"This needs a Problem, not a {type(problem).__name__}. "
            "Make one with Problem(model, data, parameters) or read_problem(path)."
        )
    return problem


def objective_of(problem: Problem) -> Objective:
    return _checked(problem)._objective


class Ingredients(NamedTuple):
    """What an `Objective` is made from."""

    setup: SimulationSetup
    observables: tuple[Observable, ...]
    cost_options: CostOptions


def ingredients_of(problem: Problem) -> Ingredients:
    return Ingredients(_checked(problem)._setup, problem._observables, problem._cost_options)


def why_outdated(problem: Problem) -> str:
    return problem._outdated


def estimated_names(problem: Problem) -> list[str]:
    return list(problem._estimated if problem._outdated else problem._setup.estimated)


def noise_for_named_factor(problem: Problem) -> dict[str, Noise] | None:
    """If only censored cells give a use to the user's `sd_<output>`: limits that always do."""
    given, noise = problem._arguments, problem._noise
    factors = {f"sd_{name}" for name in problem._setup.scaled_outputs}
    named = factors & {*given["parameters"], *given["constants"]}
    if not named or any(map(needs_likelihood, noise.values())):
        return None
    return {name: replace(each, limits=(None, None)) for name, each in noise.items()}


def without_censoring(problem: Problem) -> Ingredients:
    """For data sets that have no censored cell, whatever cells the problem's own table has."""
    setup, observables, _ = ingredients = ingredients_of(problem)
    if all(each.limits is None for each in observables):
        return ingredients
    given, noise = problem._arguments, noise_for_named_factor(problem) or problem._noise
    plain = {each.name: (each.observed, np.zeros(len(each.observed))) for each in observables}
    setup = replace(setup, parameters=given["parameters"], scaled_outputs=())
    setup = with_noise_parameters(setup, noise, plain)
    observables = tuple(make_observable(setup, name, noise[name], *plain[name]) for name in noise)
    return Ingredients(setup, observables, _make_cost_options(given, setup, noise, observables))


def start_for(problem: Problem, setup: SimulationSetup, magnitudes: Sequence[float]) -> Floats:
    """The start for other observations, of these sizes: an sd that was given none follows them."""
    sds = {
        f"sd_{each.name}": size * FIRST_SD
        for each, size in zip(problem._observables, magnitudes, strict=True)
        if size != magnitude(each.observed) and not each.log
    }
    added = setup.parameters.keys() - problem._arguments["parameters"].keys()
    stand_ins = {
        n: v for n, v in zip(setup.estimated, setup.stand_in, strict=True) if n in setup.unstarted
    }
    return setup.theta(stand_ins | {name: sds[name] for name in sds if name in added})


def with_starts(problem: Problem, theta: Floats) -> Problem:
    """Each parameter that has no start gets its entry of θ, or the middle one of its entries."""
    setup, given = problem._setup, dict(problem._arguments["parameters"])
    values = pd.Series(np.ravel(theta), list(setup.estimated))
    for name, parameter in given.items():
        if parameter.start is None:
            start = values[setup.labels_of(name)].quantile(0.5, "lower")
            given[name] = replace(parameter, start=start)
    with warnings.catch_warnings(action="ignore"):  # they have been given already
        return problem.replace(parameters=given)


def arguments_of(problem: Problem) -> dict[str, Any]:
    """The constructor's arguments in their full forms, with each table as a `Table`."""
    return dict(problem._arguments)


def _noise_names(given: Mapping[str, Any]) -> list[str]:
    """The sds and weights that are given as text, and the names in those that are expressions."""
    noise, equations = given["noise"], equations_of(given["model"])
    noises = [noise] if isinstance(noise, Noise) else list(noise.values())
    noises += given["input_noise"].values()
    sds = [each.sd for each in noises if isinstance(each.sd, str)]
    for sd in list(sds):
        with suppress(ModelError):
            sds += g.names_in([parse_expression(sd, "sd")])
    not_data = {"t", "pi", *equations.values, *given["parameters"], *given["constants"]}
    weights = [c for each in noises for c in (each.weights, each.trials) if isinstance(c, str)]
    return [*weights, *(name for name in sds if name not in not_data)]


def _wanted_columns(given: Mapping[str, Any]) -> list[str]:
    equations = equations_of(given["model"])
    free = [n for n in equations.free if n not in (*given["parameters"], *given["constants"])]
    inputs = [each.column for each in given["inputs"].values() if each.data is None]
    names = [*equations.values, *free, given["time"], given["experiment"], *_noise_names(given)]
    doses = RECORD_COLUMNS if names_records(given["doses"]) else dose_columns(given["doses"])
    return [name for name in (*names, *inputs, *doses) if name is not None]


def _make_setup(given: Mapping[str, Any]) -> SimulationSetup:
    equations, table = equations_of(given["model"]), given["data"]
    if not len(table):
        raise DataError(f"{table.source} has no rows. Give at least one.")
    names = [*given["parameters"], *given["constants"], *given["inputs"]]
    refuse_defined(equations, names)
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise PyidentError(f"'{twice}' is in more than one of parameters, constants and inputs.")

    has_records = names_records(given["doses"])
    setup = SimulationSetup(
        equations,
        table,
        **{k: given[k] for k in ("parameters", "constants", "inputs", "solver")},
        doses=() if has_records else given["doses"],
        noise_names=tuple(_noise_names(given)),
    ).with_dose_expressions()
    equations = setup.equations
    if (time := given["time"]) is not None:
        others = set(_wanted_columns(given)) - {n for n in equations.free if n.casefold() == "time"}
        if (column := table.find(time, others)) is None:
            hint = hint_at(time, table.columns, "It has")
            raise DataError(f"time='{time}' is not a column of {table.source}.{hint}")
        setup = replace(setup, time=column)
    if (group := given["experiment"] or (table.find("ID") if has_records else None)) is not None:
        if group not in table.columns:
            group = group_column(setup, "experiment", group)
        labels = tuple(pd.unique(table.labels(group)).tolist())
        owners = spelt_as(labels, (dose.experiment for dose in setup.doses))
        doses = tuple(
            dose if str(owner) == str(dose.experiment) else replace(dose, experiment=owner)
            for dose, owner in zip(setup.doses, owners, strict=True)
        )
        setup = replace(setup, experiment=group, experiments=labels, doses=doses)
    if given["t0"] != 0:
        setup = setup.starting(given["t0"])
    if has_records:
        setup = with_records(setup)
    else:
        warn_of_unread_records(setup)
    if setup.own_time and table.holds_times(setup.own_time):
        for equation in {line.text: line for line in equations.lines}.values():
            if doubt := find_date(equation.text, among_dates=True):
                raise ModelError(f"{equation}: {doubt}")
    for name, parameter in setup.parameters.items():
        if parameter.per_experiment and group is None:
            raise PyidentError(f"'{name}' is per_experiment, so experiment= must name a column.")
    if len(setup.estimated) > MAX_PARAMETERS:
        raise PyidentError(f"There are more parameters than the limit, {MAX_PARAMETERS:,}.")
    setup.require_names(equations.free)
    check_doses(setup)
    return setup


def _check_all_used(setup: SimulationSetup, observables: tuple[Observable, ...]) -> None:
    used = {*setup.equations.free, *g.names_in(n for each in observables for n in each.noise_nodes)}
    for kind, names in (("parameter", setup.parameters), ("input", setup.inputs)):
        for name in names:
            if name not in used:
                raise ModelError(
                    f"The {kind} '{name}' is unused: no line of the model has it."
                    f"{suggestion(name, setup.equations.free)} Use it, or remove it."
                )


def _make_cost_options(
    given: Mapping[str, Any],
    setup: SimulationSetup,
    noise: Mapping[str, Noise],
    observables: tuple[Observable, ...],
) -> CostOptions:
    absolute = {n: n in setup.scaled_outputs or is_absolute(setup, noise[n]) for n in noise}
    known = all(absolute.values())
    if any(absolute.values()) and not known:
        raise PyidentError(
            f"The noise of {listing(n for n in absolute if absolute[n])} is known or estimated, "
            f"but that of {listing(n for n in absolute if not absolute[n])} is only a ratio. "
            "Give every output known=True or estimate=True, or none."
        )
    input_noise, robust = given["input_noise"], given["loss"] != "squares"
    if not known and any(each.known for each in input_noise.values()):
        raise PyidentError("The input noise is known but the output noise is not. Make them agree.")
    for each in observables:
        _check_kind(
            setup, each, "input_noise" if input_noise else f"loss='{given['loss']}'" * robust
        )
    model_sd = any(observable.model_sd is not g.ZERO for observable in observables)
    if sum(map(bool, (input_noise, robust, model_sd))) > 1:
        raise PyidentError(
            "Only one of these can be used at a time: input_noise, a robust loss, and an sd that "
            "is estimated, an expression, or relative to the fitted value."
        )
    priors = any(parameter.prior for parameter in setup.estimated.values())
    observations = sum(
        np.count_nonzero(~np.isnan(observable.observed)) for observable in observables
    )
    if priors and not known and 0 < observations <= len(setup.estimated):
        raise PyidentError(
            "With so few observations, the priors cannot be weighed against noise of unknown size. "
            "Give Noise(sd=..., known=True)."
        )
    return CostOptions(
        known, input_noise, given["input_covariance"], given["loss"], given["loss_cutoff"], priors
    )


def _check_kind(setup: SimulationSetup, observable: Observable, of_least_squares: str) -> None:
    """`of_least_squares` names an option that only plain normal noise can have, if one is used."""
    name, limits, values = observable.name, observable.limits, observable.observed
    kinds = {
        f"distribution='{observable.distribution}'": observable.distribution != "normal",
        "correlation='ar1'": bool(observable.correlation),
        "censored values": limits is not None,
    }
    if of_least_squares and (kind := listing(kind for kind in kinds if kinds[kind])):
        raise PyidentError(
            f"{of_least_squares} cannot go with the {kind} of '{name}'. Leave one out."
        )
    seen = ~np.isnan(values)
    if (
        limits is not None
        and seen.any()
        and not ((limits[0] < values) & (values < limits[1])).any()
    ):
        raise DataError(
            f"Every value of '{name}' is censored, from {setup.table.place(int(seen.argmax()))} "
            "on, so the data give it no level. Add a measured value, or leave the column out."
        )


def _has_groups(setup: SimulationSetup, condition: str) -> bool:
    """Whether some other column sorts the rows into groups in which a condition is constant."""
    table = setup.table
    for column in table.columns:
        if (
            column == condition
            or column in setup.equations.values
            or column == setup.time_column(table)
        ):
            continue
        with suppress(DataError):
            repeats = 2 * len(pd.unique(table.labels(column))) <= len(table)
            if repeats and setup.is_constant_within(condition, column):
                return True
    return False
