"""The model as users hold it."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pyident.black_box.c_function import CFunction
from pyident.black_box.calls import BlackBox, black_box_equations, box_of
from pyident.checks import check_choice, number
from pyident.data import read_table
from pyident.data.options import SECONDS_IN
from pyident.errors import DataError, ModelError, PyidentError, listing, suggestion
from pyident.language import graph as g
from pyident.language.equations import Equations, read_equations
from pyident.language.signatures import GivenArguments, as_arguments, as_names, read_arguments
from pyident.language.tracing import trace_curve, trace_ode
from pyident.lowering.doses import check_doses
from pyident.model.simulation import objective_of_values, simulate
from pyident.specification.calendar import is_date
from pyident.specification.coercion import (
    as_doses,
    as_input,
    as_mapping,
    as_options,
    as_start,
    as_values,
)
from pyident.specification.options import Parameter, Solver
from pyident.specification.setup import SimulationSetup

# A simulation is cheap, so by default it is more accurate than a search needs to be.
_SIMULATION_SOLVER = Solver(rtol=1e-10)


class Model:
    """An ODE or algebraic model, from text with one equation a line, in any order.

    A line is `name = ...`, `dname/dt = ...`, `name(0) = ...`, a reaction `A -> 2 B ; rate`, or an
    event `when S < 1: S = 10`. `t` is the time since t0.
    """

    __slots__ = ("_equations",)

    def __init__(self, text: str) -> None:
        if callable(text):
            raise ModelError(
                "A function becomes a model through Model.from_function, Model.from_ode or "
                "Model.from_black_box."
            )
        if not isinstance(text, str):
            raise ModelError(f"A model is made from text, such as 'y = a * x', not from {text!r}.")
        self._equations = read_equations(text)

    @classmethod
    def from_function(
        cls,
        function: Callable[..., Any],
        *,
        outputs: str | Sequence[str] = "y",
        arguments: GivenArguments | None = None,
    ) -> "Model":
        """Trace a curve `f(x, a, b)`, as `curve_fit` takes it, into model text.

        `outputs` names what it returns. `arguments` replaces the names of its arguments; a tuple
        of names among them stands for one argument that is a vector.
        """
        return cls(trace_curve(function, as_names(outputs, "outputs"), arguments))

    @classmethod
    def from_ode(
        cls,
        function: Callable[..., Any],
        initial: Mapping[str, float | str],
        *,
        arguments: GivenArguments | None = None,
        tfirst: bool | None = None,
    ) -> "Model":
        """Trace `f(t, y, a, b)` of `solve_ivp`, or `f(y, t, a, b)` of `odeint`, into model text.

        `initial` names the states in the order of `y`, each with a number or an expression.
        `arguments` names those after the first two. `tfirst` is needed unless one is called `t`.
        """
        if not isinstance(initial, Mapping) or not initial:
            raise ModelError(
                f"initial must name each state, as in {{'S': 10, 'X': 'X0'}}, not {initial!r}."
            )
        starts = {
            state: value if isinstance(value, str) else number(value, f"{state}(0)")
            for state, value in initial.items()
        }
        return cls(trace_ode(function, starts, arguments, tfirst))

    @classmethod
    def from_black_box(
        cls,
        function: Callable[..., Any],
        *,
        outputs: str | Sequence[str] = "y",
        arguments: GivenArguments | None = None,
        thread_safe: bool = False,
    ) -> "Model":
        """Any function `f(x, a, b)`, named as in `from_function`, called as it is.

        It gets the distinct values of `x` in an experiment, in rising order, and one number for
        each other name. NaN rejects a point. Sensitivities are finite differences, for which
        the solver's `rtol` states the function's accuracy.
        """
        names = read_arguments(function, arguments), as_names(outputs, "outputs")
        return cls._calling(BlackBox(function, *names, bool(thread_safe)))

    @classmethod
    def from_c(
        cls,
        function: Any,
        symbol: str | None = None,
        *,
        arguments: GivenArguments,
        outputs: str | Sequence[str] = "y",
        thread_safe: bool = False,
    ) -> "Model":
        """A black box with the signature of include/pyident_model.h, called without the GIL.

        `function` is a library's path or a Cython module, with a `symbol`; or a ctypes or cffi
        function pointer, a capsule or a `scipy.LowLevelCallable`. Only the first kind pickles.
        """
        names = as_arguments(arguments), as_names(outputs, "outputs")
        return cls._calling(BlackBox(CFunction(function, symbol), *names, bool(thread_safe)))

    @classmethod
    def _calling(cls, box: BlackBox) -> "Model":
        model = cls.__new__(cls)
        model._equations = black_box_equations(box)
        return model

    @property
    def text(self) -> str | None:
        """The equations, or None for a black box."""
        return None if box_of(self._equations) else self._equations.text

    @property
    def states(self) -> tuple[str, ...]:
        """The names that `d/dt` lines and reactions change, in order; then those of events."""
        return self._equations.states

    @property
    def definitions(self) -> tuple[str, ...]:
        """The other names that the model defines."""
        return tuple(self._equations.values)[len(self.states) :]

    @property
    def unknowns(self) -> tuple[str, ...]:
        """The names that must come from parameters, constants, inputs or data columns."""
        return tuple(self._equations.free)

    def __repr__(self) -> str:
        return f"<Model: {self}>" if self.text is None else f"Model({self.text!r})"

    def __str__(self) -> str:
        return "\n".join(line.strip() for line in self._equations.text.strip().splitlines())

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Model)
            and self.text == other.text
            and box_of(self._equations) == box_of(other._equations)
        )

    def __hash__(self) -> int:
        return hash(self._equations.text)

    def simulate(
        self,
        times: Any,
        values: Mapping[str, float] | pd.Series | None = None,
        *,
        t0: Any = 0.0,
        inputs: Mapping[str, Any] | None = None,
        doses: Any = None,
        solver: Solver | None = None,
        time_unit: str | None = None,
    ) -> pd.DataFrame:
        """A column for each state and defined name, and a row for each time, in the given order.

        `values` gives the unknowns. For a model with predictors, `times` is a table of them, or
        the values of the only one. Without `solver`, rtol is 1e-10. Dates count in `time_unit`,
        such as "d", from the earliest or from a date given as `t0`.
        """
        setup, index = self._set_up(times, values, (), t0, inputs, doses, solver, time_unit)
        found = simulate(objective_of_values(setup, setup.equations.simulated), setup.start)
        return pd.DataFrame(found[:, 0].T, index, list(setup.equations.simulated))

    def sensitivities(
        self,
        times: Any,
        values: Mapping[str, float] | pd.Series | None = None,
        *,
        parameters: Iterable[str] | None = None,
        t0: Any = 0.0,
        inputs: Mapping[str, Any] | None = None,
        doses: Any = None,
        solver: Solver | None = None,
        time_unit: str | None = None,
    ) -> pd.DataFrame:
        """The derivatives of `simulate`, with columns (output, parameter).

        `parameters` names some of the values (by default all) and initial states, written "X(0)".
        """
        chosen = as_values(values) if parameters is None else parameters
        varied = [chosen] if isinstance(chosen, str) else list(chosen)
        setup, index = self._set_up(times, values, varied, t0, inputs, doses, solver, time_unit)
        objective = objective_of_values(setup, setup.equations.simulated)
        found = simulate(objective, setup.start, sensitivities=True)[:, 1:]
        columns = pd.MultiIndex.from_product(
            [list(setup.equations.simulated), list(setup.parameters)], names=["output", "parameter"]
        )
        return pd.DataFrame(found.reshape(-1, len(index)).T, index, columns)

    def _set_up(
        self,
        times: Any,
        values: object,
        varied: Iterable[str],
        t0: object,
        inputs: object,
        doses: object,
        solver: Solver | None,
        time_unit: str | None,
    ) -> tuple[SimulationSetup, pd.Index]:
        given = as_values(values)
        series = {n: as_input(n, v) for n, v in as_mapping(inputs, "inputs").items()}
        equations = self._equations
        refuse_defined(equations, [*given, *series])
        starts = {f"{state}(0)": state for state in equations.states}
        parameters = {}
        for name in varied:
            if name not in given and name not in starts:
                raise PyidentError(
                    f"The parameter '{name}' is neither one of the values nor an initial state."
                    + suggestion(name, [*given, *starts])
                )
            parameters[name] = Parameter(given.pop(name, 0.0))
        if shifted := {starts[name]: g.symbol(name) for name in parameters if name in starts}:
            moved = {x: g.add(node, shifted.get(x, g.ZERO)) for x, node in equations.starts.items()}
            equations = replace(equations, starts=moved)

        missing = [n for n in equations.free if n not in (*given, *parameters, *series)]
        index = self._as_index(times, missing)
        table = read_table(times if index is None else {str(index.name): index}, wanted=missing)
        if time_unit is not None:
            check_choice(time_unit, "time_unit", SECONDS_IN)
            table = table.counting(time_unit=time_unit)
        elif index is not None and index.dtype.kind in "Mm":
            raise DataError(
                "The times are dates or durations, and the model counts in numbers. Give its "
                'unit, as in time_unit="d".'
            )
        if not len(table):
            raise PyidentError("There are no times to simulate. Give at least one.")
        setup = SimulationSetup(
            equations,
            table,
            parameters,
            given,
            inputs=series,
            doses=as_doses(doses),
            solver=as_options(Solver, solver or _SIMULATION_SOLVER, "solver"),
        ).with_dose_expressions()
        setup = setup.starting(as_start(t0))
        free = setup.equations.free
        missing = [name for name in free if name not in setup.given_names]
        # Bare times have no column but the time's, whatever the letter case of other names.
        if lacking := [
            n for n in missing if not setup.column(n) or (index is not None and n != index.name)
        ]:
            raise ModelError(
                f"{free[lacking[0]].place}: '{lacking[0]}' has no value."
                f"{suggestion(lacking[0], given)} Give values for {listing(lacking)}."
            )
        check_doses(setup)
        return setup, pd.RangeIndex(len(table)) if index is None else index

    def _as_index(self, times: ArrayLike, missing: list[str]) -> pd.Index | None:
        """The times, or the only predictor, as a named index; None for a table."""
        if isinstance(times, Mapping | pd.DataFrame | str | PathLike) and not is_date(times):
            return None
        timed = self.states or "t" in g.names_in(self._equations.values.values())
        name = "t" if timed or len(missing) != 1 else missing[0]
        try:
            if (kind := np.asarray(times).dtype.kind) in "MmOU":
                table = read_table({name: np.ravel(times)})
                dates = np.ravel(times) if kind == "m" else table.dates(name)
                if timed and dates is not None:
                    return (pd.TimedeltaIndex if kind == "m" else pd.DatetimeIndex)(
                        dates, name=name
                    )
                times = table.numbers(name)
            values = np.ma.filled(np.ma.asarray(times, dtype=np.float64), np.nan)
            index: pd.Index = pd.Index(np.atleast_1d(values), name=name)
            return index
        except DataError:
            raise
        except (TypeError, ValueError):
            raise PyidentError(
                "times must be a list of numbers, or a table. For clock times, give the "
                "time since the start."
            ) from None


def equations_of(model: Model) -> Equations:
    return model._equations


def refuse_defined(equations: Equations, names: Iterable[str]) -> None:
    """A name that the model defines cannot be given a value as well."""
    for name in names:
        if name in ("t", "pi"):
            raise ModelError(f"'{name}' has its own meaning in a model. Choose another name.")
        for equation in equations.lines:
            if equation.name == name:
                cure = (
                    "Remove one of the two."
                    if equation.kind == "definition"
                    else f"For its initial value, write '{name}(0) = {name}0' and give {name}0."
                )
                raise ModelError(f"{equation} defines '{name}', so it cannot be given too. {cure}")
