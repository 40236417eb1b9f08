"""Stand-ins for numbers and arrays, which record what NumPy does with them as a graph."""

import math
from collections.abc import Callable
from functools import partial, reduce
from numbers import Real
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from pyident.language import graph as g
from pyident.language.graph import ONE, ZERO, Node
from pyident.language.parser import CALLS, COMPARISONS


class Untraceable(BaseException):
    """Not an Exception, so that the function's own `except` does not take it for something else."""


class _Recording:
    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return _apply_ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function in _FUNCTIONS:
            return _FUNCTIONS[function](*args, **options)
        # Most of NumPy is written in terms of ufuncs and indexing.
        return as_traced(function._implementation(*args, **options))


class Traced(_Recording, NDArrayOperatorsMixin):
    """One number. A condition is 1 or 0."""

    shape, ndim, size = (), 0, 1

    def __init__(self, node: Node, is_condition: bool = False) -> None:
        self.node, self.is_condition = node, is_condition

    def __bool__(self) -> bool:
        if self.node.op == "const":
            return bool(self.node.value)
        raise Untraceable(
            "it branches on a value, as `if`, `while`, `and` and `or` do. np.where, np.maximum and "
            "np.minimum can be traced"
        )

    def __float__(self) -> float:
        if self.node.op == "const":
            return self.node.value
        raise Untraceable(
            "it needs a plain number, as float(), the math module and an array of floats do. "
            "NumPy's functions, such as np.exp, can be traced"
        )

    def __index__(self) -> NoReturn:
        raise Untraceable("it uses a value as a whole number or an index")

    def __getattr__(self, name: str) -> Any:
        # For an array of objects, np.exp calls each one's exp().
        if name not in _UFUNCS:
            raise AttributeError(f"a traced number has no '{name}'")
        return partial(_UFUNCS[name], self)

    # A number is immutable, so `x += y` must make a new one.
    def __iadd__(self, other: Any) -> Any:
        return NotImplemented

    __isub__ = __imul__ = __itruediv__ = __ipow__ = __iand__ = __ior__ = __iadd__


class TracedArray(_Recording, np.ndarray):
    """An array of objects, whose comparisons are recorded too."""

    def astype(self, dtype: Any, *args: Any, **options: Any) -> Any:
        if np.dtype(dtype) not in (np.float64, object):
            raise Untraceable(f"it converts values to {np.dtype(dtype)}")
        return as_traced(np.frompyfunc(lambda x: Traced(node_of(x)), 1, 1)(np.asarray(self)))


def as_traced(value: Any) -> Any:
    if type(value) is np.ndarray and value.dtype == object:
        return value.view(TracedArray)
    return value


def node_of(value: Any) -> Node:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, Traced):
        return value.node
    if not isinstance(value, Real | np.bool_):
        raise Untraceable(f"it computes with {value!r}, which is not a real number")
    return g.const(float(value))


def _is_condition(value: Any) -> bool:
    return value.is_condition if isinstance(value, Traced) else isinstance(value, bool | np.bool_)


def _truth(value: Any) -> Node:
    return node_of(value) if _is_condition(value) else COMPARISONS["!="](node_of(value), ZERO)


def _choose(condition: Node, a: Node, b: Node) -> Node:
    """Conditions are made from comparisons by 1 - c and c·d, which become nested choices."""
    if condition.op == "sub":
        return _choose(condition.args[1], b, a)
    if condition.op == "mul":
        return _choose(condition.args[0], _choose(condition.args[1], a, b), b)
    return g.where(condition, a, b)


def _arithmetic(build: Callable[..., Node]) -> Callable[..., Traced]:
    return lambda *args: Traced(build(*map(node_of, args)))


def _comparison(sign: str) -> Callable[..., Traced]:
    return lambda a, b: Traced(COMPARISONS[sign](node_of(a), node_of(b)), True)


def _add(a: Any, b: Any) -> Traced:
    if _is_condition(a) and _is_condition(b):
        raise Untraceable("it adds two conditions, which Python and NumPy do differently. Use |")
    return Traced(g.add(node_of(a), node_of(b)))


def _multiply(a: Any, b: Any) -> Traced:
    return Traced(g.mul(node_of(a), node_of(b)), _is_condition(a) and _is_condition(b))


def _not(a: Any) -> Traced:
    return Traced(g.negation(_truth(a)), True)


def _and(a: Any, b: Any) -> Traced:
    return Traced(g.mul(_truth(a), _truth(b)), True)


def _or(a: Any, b: Any) -> Traced:
    return Traced(g.either(_truth(a), _truth(b)), True)


def _heaviside(x: Node, at_zero: Node) -> Node:
    return g.where(g.apply("gt", x, ZERO), ONE, g.where(g.apply("gt", ZERO, x), ZERO, at_zero))


def _log_of_sum(a: Node, b: Node) -> Node:
    def above(high: Node, low: Node) -> Node:
        return g.add(high, g.apply("log1p", g.apply("exp", g.sub(low, high))))

    return g.where(g.apply("gt", a, b), above(a, b), above(b, a))


_BUILDERS: dict[str, Callable[..., Node]] = {
    **{
        name: build
        for name, (count, build) in CALLS.items()
        if count == 1 and name not in ("steady", "factorial")
    },
    "subtract": g.sub,
    "divide": g.div,
    "negative": g.neg,
    **dict.fromkeys(("positive", "conjugate"), lambda a: a),
    **dict.fromkeys(("power", "float_power"), partial(g.apply, "pow")),
    **dict.fromkeys(("absolute", "fabs"), g.absolute),
    "maximum": g.larger,
    "minimum": g.smaller,
    "clip": lambda a, low, high: g.smaller(g.larger(a, low), high),
    "square": lambda a: g.mul(a, a),
    "reciprocal": partial(g.div, ONE),
    "exp2": partial(g.apply, "pow", g.TWO),
    "remainder": g.remainder,
    "hypot": lambda a, b: g.apply("sqrt", g.add(g.mul(a, a), g.mul(b, b))),
    "logaddexp": _log_of_sum,
    "sign": g.sign,
    "heaviside": _heaviside,
    **dict.fromkeys(("deg2rad", "radians"), partial(g.mul, g.const(math.pi / 180))),
    **dict.fromkeys(("rad2deg", "degrees"), partial(g.mul, g.const(180 / math.pi))),
    # From scipy.special.
    "expit": lambda a: g.div(ONE, g.add(ONE, g.apply("exp", g.neg(a)))),
    "logit": lambda a: g.apply("log", g.div(a, g.sub(ONE, a))),
    "ndtr": lambda a: g.div(g.apply("erfc", g.div(a, g.const(-math.sqrt(2)))), g.TWO),
}
_UFUNCS: dict[str, Callable[..., Traced]] = {
    **{name: _arithmetic(build) for name, build in _BUILDERS.items()},
    "add": _add,
    "multiply": _multiply,
    "greater": _comparison(">"),
    "greater_equal": _comparison(">="),
    "less": _comparison("<"),
    "less_equal": _comparison("<="),
    "equal": _comparison("=="),
    "not_equal": _comparison("!="),
    **dict.fromkeys(("logical_and", "bitwise_and"), _and),
    **dict.fromkeys(("logical_or", "bitwise_or"), _or),
    "logical_not": _not,
    "invert": _not,
}


def _objects(value: Any) -> Any:
    return np.asarray(value, dtype=object)


def _apply_ufunc(ufunc: np.ufunc, method: str, inputs: Any, options: dict[str, Any]) -> Any:
    name, target = ufunc.__name__, options.pop("out", None)
    if name != "matmul" and name not in _UFUNCS:
        raise Untraceable(f"it uses {name}, which models do not have")
    if method == "at" or options.pop("where", True) is not True:
        raise Untraceable(f"it applies {name} to a part of an array. np.where can be traced")
    options.pop("dtype", None)
    recording = ufunc
    if name != "matmul":
        recording = np.frompyfunc(_UFUNCS[name], ufunc.nin, 1, identity=ufunc.identity)
    result = as_traced(getattr(recording, method)(*map(_objects, inputs), **options))
    if target is None:
        return result
    target[0][...] = result
    return target[0]


def _where(condition: Any, a: Any, b: Any) -> Any:
    def one(condition: Any, a: Any, b: Any) -> Traced:
        return Traced(_choose(_truth(condition), node_of(a), node_of(b)))

    return as_traced(np.frompyfunc(one, 3, 1)(*map(_objects, (condition, a, b))))


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    pairs = reversed(list(zip(condlist, choicelist, strict=True)))
    return reduce(lambda otherwise, pair: _where(pair[0], pair[1], otherwise), pairs, default)


def _clip(a: Any, a_min: Any = None, a_max: Any = None) -> Any:
    a = a if a_min is None else np.maximum(a, a_min)
    return a if a_max is None else np.minimum(a, a_max)


def _interpolate(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    xp, fp = list(xp), list(fp)
    pieces = [
        fp[k] + (fp[k + 1] - fp[k]) / (xp[k + 1] - xp[k]) * (x - xp[k]) for k in range(len(xp) - 1)
    ]
    return _select(
        [*(x < knot for knot in xp), x > xp[-1]],
        [fp[0] if left is None else left, *pieces, fp[-1] if right is None else right],
        fp[-1],
    )


def _filled_like(a: Any, fill_value: Any, dtype: Any = None) -> Any:
    if dtype is not None and np.dtype(dtype) != np.float64:
        raise Untraceable(f"it makes an array of {np.dtype(dtype)}")
    return as_traced(np.full(np.shape(a), fill_value, dtype=object))


_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.where: _where,
    np.select: _select,
    np.clip: _clip,
    np.interp: _interpolate,
    np.full_like: _filled_like,
    np.zeros_like: lambda a, dtype=None: _filled_like(a, 0.0, dtype),
    np.empty_like: lambda a, dtype=None: _filled_like(a, math.nan, dtype),
    np.ones_like: lambda a, dtype=None: _filled_like(a, 1.0, dtype),
}
