"""Random expressions, parsed, differentiated and compiled, against mpmath at 50 digits."""

import ctypes
import math
import operator
import random
from itertools import combinations_with_replacement

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

from pyident import _core
from pyident.compiler.codegen import Frame, Module
from pyident.compiler.jit import MachineCode
from pyident.language import graph as g
from pyident.language.derivatives import derivative
from pyident.language.parser import CALLS, parse_expression

NAMES = ("x", "a", "n")
# The value, then the first and second derivatives.
ORDERS = [each for k in range(3) for each in combinations_with_replacement(NAMES, k)]
KERNEL = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 2, ctypes.c_int64, *[ctypes.c_void_p] * 3)
SAME_NAME = "exp expm1 log log1p log10 sqrt sin cos tan asin acos atan sinh cosh tanh asinh acosh"
FUNCTIONS = {name: getattr(mpmath, name) for name in f"{SAME_NAME} atanh erf erfc".split()}
FUNCTIONS |= {f"arc{name[1:]}": f for name, f in FUNCTIONS.items() if name.startswith("a")}
FUNCTIONS |= {"ln": mpmath.log, "log2": lambda x: mpmath.log(x, 2), "abs": abs}
BINARY = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}


@pytest.fixture(autouse=True)
def precision():
    with mpmath.workdps(50):
        yield


def compiled(text, points, lanes=1, orders=ORDERS):
    """[point, order], from machine code."""
    roots = []
    for order in orders:
        roots.append(parse_expression(text, "test"))
        for name in order:
            roots[-1] = derivative(roots[-1], name)
    module = Module({})
    name = module.add_kernel(roots, Frame({}, {}, {n: k for k, n in enumerate(NAMES)}, lanes))
    code = MachineCode(str(module))
    rows = []
    for first in range(0, len(points), lanes):
        slots = np.resize(np.array(points[first:], dtype=float), (lanes, len(NAMES))).T.copy()
        out = np.empty((len(roots), lanes))
        KERNEL(code.address(name))(None, None, 0, None, slots.ctypes.data, out.ctypes.data)
        rows.extend(out.T)
    return np.array(rows[: len(points)])


def exact(function, point):
    counts = [tuple(map(order.count, NAMES)) for order in ORDERS]
    return [float(mpmath.diff(function, point, count)) for count in counts]


def real(value):
    """Refuses a point outside the domain, or so near a pole that doubles lose their digits."""
    if not isinstance(value, mpmath.mpf) or not abs(value) < 1e3:
        raise ArithmeticError
    return value


def expression(rng, depth):
    """Text, and the same expression as a function of mpmath numbers."""
    if depth == 0:
        if rng.random() < 0.25:
            value = rng.choice([0.25, 1, 2, 3.5])
            return str(value), lambda *v: mpmath.mpf(value)
        k = rng.randrange(len(NAMES))
        return NAMES[k], lambda *v: mpmath.mpf(v[k])
    (a, f), (b, h) = expression(rng, depth - 1), expression(rng, rng.randrange(depth))
    kind = rng.choice([*BINARY, *BINARY, "call", "call", "call", "^", "pow", "min", "max", "where"])
    if kind in BINARY:
        return f"({a} {kind} {b})", lambda *v: real(BINARY[kind](f(*v), h(*v)))
    if kind == "call":
        name = rng.choice(list(FUNCTIONS))
        return f"{name}(-{a})", lambda *v: real(FUNCTIONS[name](-f(*v)))
    if kind == "^":
        power = rng.choice([-3, -1.5, -1, 0.5, 2, 2.5, 3, 7, 0.3])
        return f"({a}^{power})", lambda *v: real(f(*v) ** power)
    if kind == "pow":
        return f"pow(1 + {a}^2, {b})", lambda *v: real((1 + f(*v) ** 2) ** h(*v))
    if kind == "where":
        return f"where(x < a, {a}, {b})", lambda *v: f(*v) if v[0] < v[1] else h(*v)
    choose = {"min": min, "max": max}[kind]
    return f"{kind}({a}, {b} + 0.125)", lambda *v: choose(f(*v), h(*v) + 0.125)


@pytest.mark.parametrize("seed", range(8))
def test_random_expressions(seed):
    rng, checked = random.Random(seed), 0
    while checked < 15:
        text, function = expression(rng, rng.randint(2, 5))
        points = [[rng.uniform(-1.5, 1.5) for _ in NAMES] for _ in range(3)]
        try:
            expected = [exact(function, point) for point in points]
        except (ArithmeticError, TypeError):
            continue
        found = compiled(text, points, lanes=_core.LANES if checked % 2 else 1)
        assert_allclose(found, expected, rtol=1e-9, atol=1e-10, err_msg=text)
        checked += 1


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_function(name):
    point = (1.7 if "cosh" in name else 0.4, 0.9, 0.1)
    expected = exact(lambda x, a, n: FUNCTIONS[name](a * x + n), point)
    assert_allclose(compiled(f"{name}(a * x + n)", [point])[0], expected, rtol=1e-13, atol=1e-15)


def test_no_function_is_left_out():
    assert set(CALLS) - set(FUNCTIONS) == {
        *["pow", "min", "max", "where", "steady", "floor", "ceil", "factorial", "mod", "change"]
    }


@pytest.mark.parametrize("lanes", [1, _core.LANES])
@pytest.mark.parametrize(
    ("text", "function"),
    [
        ("a * x^n", lambda x, a, n: a * x**n),
        ("x^n / (a^n + x^n)", lambda x, a, n: x**n / (a**n + x**n)),
        ("1 / (1 + (a / x)^n)", lambda x, a, n: 1 / (1 + (a / x) ** n)),
        ("1 - exp(-(x / a)^n)", lambda x, a, n: 1 - mpmath.exp(-((x / a) ** n))),
        ("sqrt(a * n * x)", lambda x, a, n: mpmath.sqrt(a * n * x)),
    ],
)
@pytest.mark.parametrize("n", [0.5, 1, 2.5])
def test_derivatives_by_parameters_at_x_zero_are_their_limits(text, function, n, lanes):
    by_parameters = [k for k, order in enumerate(ORDERS) if "x" not in order]
    limits = exact(lambda x, a, n: function(mpmath.mpf("1e-90"), a, n), (0, 2, n))
    found = compiled(text, [(0, 2, n)], lanes)[0]
    assert_allclose(found[by_parameters], np.take(limits, by_parameters), atol=1e-30)


@pytest.mark.parametrize(
    ("n", "expected"), [(1, [0, 1, 0]), (2, [0, 0, 2]), (3, [0, 0, 0]), (1.5, [0, 0, math.inf])]
)
def test_derivatives_of_a_power_by_its_base_at_zero(n, expected):
    for text in ("x^n", f"x^{n}"):
        found = compiled(text, [(0, 1, n)], orders=[(), ("x",), ("x", "x")])
        assert found[0].tolist() == expected


@pytest.mark.parametrize("lanes", [1, _core.LANES])
@pytest.mark.parametrize("unused", ["log(a * x)", "sqrt(n * x)", "a / (x + 1)", "x^n", "a * (0/0)"])
def test_the_unused_side_of_a_where_does_not_matter(unused, lanes):
    points = [(-1, 2, 0.5), (0, 2, 0.5)]
    expected = [exact(lambda x, a, n: n * mpmath.exp(a * x), point) for point in points]
    for text in (
        f"n * exp(where(x > 0, {unused}, a * x))",
        f"n * where(x <= 0, exp(a*x), {unused})",
    ):
        assert_allclose(compiled(text, points, lanes), expected, rtol=1e-14, atol=1e-30)


def test_a_condition_that_is_not_a_number_is_not_hidden():
    for text in ("where(log(x) > 0, a, n)", "max(log(x), a)", "min(a, log(x))", "abs(log(x))"):
        assert np.isnan(compiled(text, [(-1, 1, 2)])[0, 0])


def test_a_logistic_curve_far_in_its_tails():
    points = [(-800, 2, 1), (800, 2, 1)]
    expected = [exact(lambda x, a, n: a / (1 + mpmath.exp(-n * x)), point) for point in points]
    assert_allclose(compiled("a / (1 + exp(-n * x))", points), expected, atol=1e-30)


@pytest.mark.slow
@pytest.mark.parametrize("lanes", [1, _core.LANES])
@pytest.mark.parametrize("on_heap", [False, True])
def test_a_kernel_that_is_split_into_several_functions(lanes, on_heap, monkeypatch):
    if on_heap:
        monkeypatch.setattr("pyident.compiler.codegen._MOST_ON_STACK", 0)
    text = " + ".join(f"sin({k} * x + a) / ({k} + n^2)" for k in range(1, 80))
    point = (0.3, 0.7, 1.1)
    expected = exact(
        lambda x, a, n: sum(mpmath.sin(k * x + a) / (k + n**2) for k in range(1, 80)), point
    )
    assert_allclose(compiled(text, [point], lanes)[0], expected, rtol=1e-11)


def test_derivatives_grow_linearly_with_the_model():
    def size(depth):
        node = g.symbol("x")
        for _ in range(depth):
            node = g.div(g.apply("sin", node), g.add(node, g.symbol("a")))
        return len(g.in_order([derivative(derivative(node, "x"), "a")]))

    assert size(400) - size(200) == 2 * (size(200) - size(100))
