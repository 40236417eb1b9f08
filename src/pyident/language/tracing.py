"""From a Python function in SciPy's style to model text, checked against the function."""

import traceback
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pyident.errors import ModelError, PyidentError, listing
from pyident.language import graph as g
from pyident.language.equations import read_equations
from pyident.language.graph import Node
from pyident.language.namespace import for_tracing
from pyident.language.parser import parse_expression
from pyident.language.signatures import (
    Arguments,
    GivenArguments,
    by_output,
    check_names,
    filled,
    flat,
    label_of,
    positional_names,
    read_arguments,
)
from pyident.language.traced import Traced, Untraceable, as_traced, node_of
from pyident.language.writing import write_model

_WAY_OUT = "Model.from_black_box takes any function, as it is."
_TIME_NAMES = ("t", "time", "")
# The trace is checked at values drawn between these powers of ten. Some are of either sign.
_EITHER_SIGN = (-1, 0.5)
_DECADES = [(-1, 0), (-1, 1), (0, 2), (-3, 0), _EITHER_SIGN, (-2, 4)]
# Chosen, not tuned: draws go on while an output has had no finite value to compare.
_MOST_ROUNDS, _ROWS = 10, 3

# Calls a function with the given values, and returns an array over the rows for each output.
Caller = Callable[[Callable[..., Any], Mapping[str, Any], int], Sequence[Any]]


def trace_curve(
    function: Callable[..., Any], outputs: tuple[str, ...], given: GivenArguments | None
) -> str:
    arguments, label = read_arguments(function, given), label_of(function)
    check_names(arguments, outputs, predictors=1)

    def call(f: Callable[..., Any], values: Mapping[str, Any], rows: int) -> Sequence[Any]:
        return by_output(f(*map(as_traced, filled(arguments, values))), outputs, rows, label)

    names, predictors = flat(arguments), flat(arguments[:1])
    text = write_model(dict(zip(outputs, _trace(function, call, names, predictors), strict=True)))
    nodes = read_equations(text).values
    _check(function, call, names, predictors, {name: nodes[name] for name in outputs})
    return text


def trace_ode(
    function: Callable[..., Any],
    initial: Mapping[str, float | str],
    given: GivenArguments | None,
    tfirst: bool | None,
) -> str:
    states, label = tuple(initial), label_of(function)
    extra = read_arguments(function, given, skipped=2)
    check_names(extra, states, predictors=0)
    time_first = _time_comes_first(function) if tfirst is None else tfirst
    arguments: Arguments = ("t", states, *extra) if time_first else (states, "t", *extra)

    def call(f: Callable[..., Any], values: Mapping[str, Any], rows: int) -> Sequence[Any]:
        found = f(*map(as_traced, filled(arguments, values)))
        parts = found if isinstance(found, list | tuple) else [] if found is None else [found]
        rhs = [value for part in parts for value in np.asarray(part, dtype=object).flat]
        if len(rhs) != len(states):
            raise ModelError(
                f"{label} returned {len(rhs)} slope(s). It must return one for each state in "
                f"initial: {listing(states)}."
            )
        return [[rate] for rate in rhs]

    names = flat(arguments)
    rhs = zip(states, _trace(function, call, names, []), strict=True)
    lines = [write_model({f"d{state}/dt": node for state, node in rhs})]
    for state, value in initial.items():
        start = " ".join(str(value).split())
        parse_expression(start, f"The initial value of '{state}'")
        lines.append(f"{state}(0) = {start}")
    text = "\n".join(lines)
    _check(function, call, names, [], {f"d{x}/dt": f for x, f in read_equations(text).rhs.items()})
    return text


def _time_comes_first(function: Callable[..., Any]) -> bool:
    is_time = [name.strip("_") in _TIME_NAMES for name in (positional_names(function) or [])[:2]]
    if sum(is_time) != 1:
        raise ModelError(
            f"It is not clear which argument of {label_of(function)} is the time. Give tfirst=True "
            "for f(t, y, ...), as solve_ivp has it, or tfirst=False for odeint's f(y, t, ...)."
        )
    return is_time[0]


def _trace(
    function: Callable[..., Any], call: Caller, names: list[str], predictors: list[str]
) -> list[Node]:
    values: dict[str, Any] = {name: Traced(g.symbol(name)) for name in names}
    values |= {name: np.array([values[name]], dtype=object) for name in predictors}
    try:
        with np.errstate(all="ignore"):
            return [node_of(rows[0]) for rows in call(for_tracing(function), values, 1)]
    except PyidentError:
        raise
    except (Untraceable, Exception) as error:
        why = str(error) if isinstance(error, Untraceable) else f"it raised {error!r}"
        raise ModelError(
            f"{label_of(function)} cannot be traced{_place(error)}: {why}. {_WAY_OUT}"
        ) from error


def _place(error: BaseException) -> str:
    """The innermost line of the user's own."""
    libraries = Path(np.__file__).parent, Path(__file__).parent
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        path = Path(frame.filename)
        if not any(map(path.is_relative_to, libraries)):
            return f" at line {frame.lineno} of {path.name}" + f" ({frame.line})" * bool(frame.line)
    return ""


def _check(
    function: Callable[..., Any],
    call: Caller,
    names: list[str],
    predictors: list[str],
    traced: Mapping[str, Node],
) -> None:
    """Compare the text's own graph with the function, wherever both are finite."""
    rng, label = np.random.default_rng(0), label_of(function)
    outputs, nodes = np.array(list(traced)), list(traced.values())
    rows, unchecked, failure = _ROWS if predictors else 1, np.ones(len(nodes), dtype=bool), None
    for _ in range(_MOST_ROUNDS):
        for decades in _DECADES:
            drawn = 10 ** rng.uniform(*decades, (len(names), rows))
            drawn *= rng.choice([-1, 1], drawn.shape) if decades == _EITHER_SIGN else 1
            given = {n: v if n in predictors else v[0] for n, v in zip(names, drawn, strict=True)}
            points = [{n: np.resize(v, rows)[row] for n, v in given.items()} for row in range(rows)]
            try:
                with np.errstate(all="ignore"):
                    expected = np.array(call(function, given, rows), dtype=float)
            except Exception as error:  # the values may be ones that the function refuses
                failure = error
                continue
            for point, wanted in zip(points, expected.T, strict=True):
                compared, wrong, found = _compare(nodes, point, wanted)
                unchecked &= ~compared
                for j in np.flatnonzero(wrong):
                    where = listing(f"{name} = {value:.6g}" for name, value in point.items())
                    raise ModelError(
                        f"The trace of {label} is not the function: at {where}, {outputs[j]} is "
                        f"{wanted[j]:.9g}, but the trace gives {found[j]:.9g}. That happens when "
                        "one row depends on others, or the function keeps a state, draws random "
                        f"numbers or looks at types. {_WAY_OUT}"
                    )
        if not unchecked.any():
            return
    raise ModelError(
        f"The trace of {label} cannot be checked: it gave no finite {listing(outputs[unchecked])} "
        f"at any of the values tried. Write the model as text. Or {_WAY_OUT}"
    ) from failure


def _compare(nodes: list[Node], point: Mapping[str, float], wanted: Any) -> tuple[Any, Any, Any]:
    """Which values can be compared, which differ by more than rounding, and the values."""
    found = np.array(g.compute(nodes, point))
    compared = np.isfinite(wanted) & np.isfinite(found)
    with np.errstate(all="ignore"):
        gap = np.abs(found - wanted)
        wrong = compared & (gap > 1e-9 * np.abs(wanted) + 1e-300)
        # Where terms cancel, a change in the last digits of the arguments moves the value as much.
        for shift in np.random.default_rng(0).normal(0, 1e-11, (3 * wrong.any(), len(point))):
            moved = dict(zip(point, (1 + shift) * list(point.values()), strict=True))
            wrong &= gap > np.abs(g.compute(nodes, moved) - found)
    return compared, wrong, found
