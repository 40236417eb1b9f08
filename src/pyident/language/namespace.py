"""A copy of a function in which `np.zeros(3)` and `max(a, b)` can take traced values.

NumPy has no hook for making an array, nor Python for `max`. So the copy gets globals of its own,
and nothing that other code can see is changed.
"""

from collections.abc import Callable
from functools import partial, reduce
from types import CodeType, FunctionType, MethodType
from typing import Any

import numpy as np

from pyident.language.traced import Traced, as_traced


def _holds_traced(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_holds_traced, value))
    return isinstance(value, Traced) or (isinstance(value, np.ndarray) and value.dtype == object)


def _converting(convert: Callable[..., Any]) -> Callable[..., Any]:
    def stand_in(value: Any, dtype: Any = None, **options: Any) -> Any:
        if _holds_traced(value) and np.dtype(dtype) == np.float64:
            return as_traced(convert(value, object, **options))
        return convert(value, dtype, **options)

    return stand_in


def _making(make: Callable[..., Any]) -> Callable[..., Any]:
    def stand_in(*args: Any, **options: Any) -> Any:
        made = make(*args, **options)
        return as_traced(made.astype(object)) if made.dtype == np.float64 else made

    return stand_in


def _extreme(builtin: Callable[..., Any], ufunc: np.ufunc) -> Callable[..., Any]:
    def stand_in(*args: Any, **options: Any) -> Any:
        values = args if len(args) > 1 else list(args[0])
        if _holds_traced(values) and not options:
            return reduce(ufunc, values)
        return builtin(values, **options)

    return stand_in


_STAND_INS = {
    **{name: _converting(getattr(np, name)) for name in ("array", "asarray", "asanyarray")},
    **{name: _making(getattr(np, name)) for name in ("zeros", "ones", "full")},
    "empty": _making(np.zeros),
}
_BUILTINS = {"max": _extreme(max, np.maximum), "min": _extreme(min, np.minimum)}


class _NumPy:
    def __getattr__(self, name: str) -> Any:
        return _STAND_INS.get(name) or getattr(np, name)


_SWAPS = {id(np): _NumPy(), **{id(getattr(np, name)): f for name, f in _STAND_INS.items()}}


def for_tracing(function: Any, copies: dict[Any, Any] | None = None) -> Any:
    """The function, and those of its own module that it names, with the stand-ins."""
    copies = {} if copies is None else copies
    if isinstance(function, partial):
        return partial(for_tracing(function.func, copies), *function.args, **function.keywords)
    if isinstance(function, MethodType):
        return MethodType(for_tracing(function.__func__, copies), function.__self__)
    if not isinstance(function, FunctionType):
        return function
    if function not in copies:
        own = function.__globals__
        scope = _BUILTINS | own
        copies[function] = copy = FunctionType(
            function.__code__, scope, None, function.__defaults__, function.__closure__
        )
        copy.__kwdefaults__ = function.__kwdefaults__
        for name in _names_in(function.__code__) & own.keys():
            value = own[name]
            is_helper = isinstance(value, FunctionType) and value.__globals__ is own
            scope[name] = for_tracing(value, copies) if is_helper else _SWAPS.get(id(value), value)
    return copies[function]


def _names_in(code: CodeType) -> set[str]:
    inner = (_names_in(each) for each in code.co_consts if isinstance(each, CodeType))
    return set(code.co_names).union(*inner)
