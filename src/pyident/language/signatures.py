"""The names that a user's function has in a model."""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from pyident.errors import ModelError, listing
from pyident.language.equations import LOCAL_NAME

# A name for each positional argument, or a tuple of names for one that is a vector.
Arguments = tuple[str | tuple[str, ...], ...]
GivenArguments = Sequence[str | Sequence[str]]


def label_of(function: object) -> str:
    inner = getattr(function, "func", function)
    return str(getattr(inner, "__name__", type(inner).__name__))


def positional_names(function: Callable[..., Any]) -> list[str] | None:
    """Up to the first whose default is not a number, with "*" for *args. None if unknown."""
    if not callable(function):
        raise ModelError(f"This needs a function, not {function!r}.")
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:
        return None
    names = []
    for each in parameters:
        numeric = isinstance(each.default, Real) and not isinstance(each.default, bool)
        if each.kind > each.VAR_POSITIONAL or not (each.default is each.empty or numeric):
            break
        names.append("*" if each.kind == each.VAR_POSITIONAL else each.name)
    return names


def read_arguments(
    function: Callable[..., Any], given: GivenArguments | None, skipped: int = 0
) -> Arguments:
    """The given names, or else the function's own, after its first `skipped`."""
    own = positional_names(function)
    if given is not None:
        return as_arguments(given)
    if own is None or "*" in own:
        raise ModelError(
            f"{label_of(function)} does not name its arguments. Name them with arguments=[...]."
        )
    return tuple(own[skipped:])


def as_arguments(given: GivenArguments) -> Arguments:
    return tuple(
        each if isinstance(each, str) else as_names(each, "arguments")
        for each in _as_tuple(given, "arguments")
    )


def as_names(given: str | Iterable[str], what: str) -> tuple[str, ...]:
    if not (names := _as_tuple(given, what)):
        raise ModelError(f"{what} has an empty list. Give at least one name.")
    return names


def _as_tuple(given: Any, what: str) -> tuple[Any, ...]:
    if not isinstance(given, Iterable) or isinstance(given, set | frozenset):
        raise ModelError(f"{what} must be a list of names, not {given!r}.")
    return (given,) if isinstance(given, str) else tuple(given)


def flat(arguments: Arguments) -> list[str]:
    return [name for each in arguments for name in ([each] if isinstance(each, str) else each)]


def check_names(arguments: Arguments, defined: Sequence[str], predictors: int) -> None:
    """The first `predictors` arguments may be the time."""
    names = [*flat(arguments), *defined]
    for name in names:
        if not isinstance(name, str) or not name.isidentifier() or LOCAL_NAME.fullmatch(name):
            raise ModelError(f"{name!r} cannot be a name in a model. Use letters, digits and _.")
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise ModelError(f"'{twice}' names two things, among {listing(names)}. Rename one.")
    if "pi" in names or "t" in (*flat(arguments[predictors:]), *defined):
        name = "pi" if "pi" in names else "t"
        raise ModelError(f"'{name}' has its own meaning in a model. Rename it, with arguments=.")
    if len(arguments) < predictors:
        raise ModelError("The function's first argument must be the predictor, as in f(x, a, b).")


def filled(arguments: Arguments, values: Mapping[str, Any]) -> list[Any]:
    return [
        values[each] if isinstance(each, str) else np.array([values[name] for name in each])
        for each in arguments
    ]


def by_output(found: Any, outputs: Sequence[str], rows: int, label: str) -> list[Any]:
    """A function's result as an array of the given length for each output."""
    if hasattr(found, "keys") and not np.isscalar(found) and getattr(found, "ndim", 2) == 2:
        if missing := [name for name in outputs if name not in found]:
            raise ModelError(
                f"{label} returned {listing(found)}, but not {listing(missing)}. "
                "Name what it returns with outputs=."
            )
        parts = [found[name] for name in outputs]
    elif isinstance(found, list | tuple) and len(outputs) > 1:
        parts = list(found)
    else:
        array = np.asarray(found)
        failed = array.ndim == 0 and array.dtype.kind == "f" and np.isnan(array)
        parts = list(array) if array.ndim == 2 else [array] * (len(outputs) if failed else 1)
    shapes = [np.shape(part) for part in parts]
    if found is None or len(parts) != len(outputs) or not {*shapes} <= {(), (rows,)}:
        what = "None" if found is None else f"{len(parts)} array(s) of shape {listing({*shapes})}"
        raise ModelError(
            f"{label} returned {what}. It must return an array of {rows} value(s), one for each "
            f"row, for each of the outputs: {listing(outputs)}. Transpose it, or change outputs=."
        )
    return [np.broadcast_to(part, rows) for part in parts]
