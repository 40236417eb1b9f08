"""The expression graph.

Nodes are immutable and interned, so equal expressions are one object and a shared subexpression
is computed once. Only identities with constants are simplified: a general simplifier is what makes
other tools slow on large models. Nothing here recurses, so a graph may be of any depth.

A condition is a number: 1, 0, or NaN where its operands are. `where` passes that NaN on.
"""

import math
import os
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

# Functions of one argument, under their names in the C library.
FUNCTIONS: dict[str, Callable[..., Any]] = {
    "exp": np.exp,
    "expm1": np.expm1,
    "log": np.log,
    "log1p": np.log1p,
    "sqrt": np.sqrt,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "asinh": np.arcsinh,
    "acosh": np.arccosh,
    "atanh": np.arctanh,
    "erf": math.erf,
    "erfc": math.erfc,
}

_ARITHMETIC: dict[str, Callable[..., Any]] = {
    **FUNCTIONS,
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "pow": np.power,
    "neg": np.negative,
    "floor": np.floor,
    # Only of whole numbers, so that it is never differentiated.
    "tgamma": lambda n: math.gamma(n) if 0 < n < 172 else math.inf if n >= 0 else math.nan,
    "change": lambda a, span: a - a,  # lowering/row_times.py writes it out unless `a` is constant
    "fabs": np.abs,  # only in graphs that are never differentiated
    # A product in which zero beats infinity and NaN, for derivatives.
    "strong_mul": lambda a, b: 0.0 if a == 0 or b == 0 else a * b,
    "cap": lambda a, limit: np.clip(a, -limit, limit),
    "gt": lambda a, b: math.nan if math.isnan(a) or math.isnan(b) else a > b,
    "eq": lambda a, b: math.nan if math.isnan(a) or math.isnan(b) else a == b,
    "where": lambda c, a, b: a if c == 1 else b if c == 0 else math.nan,
}

# These are constant between their jumps.
STEPS = ("gt", "eq", "floor")

# How readily an expression gives infinity or NaN for finite arguments.
POLYNOMIAL, RATIONAL, TRANSCENDENTAL = range(3)


class Node:
    """An operation on other nodes, a constant (`value`) or a symbol (`name`)."""

    __slots__ = ("__weakref__", "args", "kind", "name", "op", "value")

    def __init__(self, op: str, args: tuple["Node", ...], value: float, name: str) -> None:
        self.op, self.args, self.value, self.name = op, args, value, name
        own = RATIONAL if op == "div" else POLYNOMIAL
        if op in FUNCTIONS or (op == "pow" and args[1].value not in (2, 3, 4)):
            own = TRANSCENDENTAL
        self.kind: int = max([own, *(arg.kind for arg in args)])

    def __repr__(self) -> str:
        return f"<Node {self.name or self.op}>"

    def __reduce__(self) -> tuple[Any, ...]:
        order = in_order([self])
        index = {node: i for i, node in enumerate(order)}
        return _restore, ([(n.op, [index[a] for a in n.args], n.value, n.name) for n in order],)


_interned: WeakValueDictionary[tuple[Any, ...], Node] = WeakValueDictionary()
_interning = threading.RLock()
# A child process must not inherit the lock from a thread that it does not have.
os.register_at_fork(
    before=_interning.acquire, after_in_parent=_interning.release, after_in_child=_interning.release
)


def _intern(op: str, args: tuple[Node, ...] = (), value: float = math.nan, name: str = "") -> Node:
    # A live node keeps its arguments alive, so their ids cannot be reused while it is listed.
    key = (op, name, value.hex() if op == "const" else "", *map(id, args))
    with _interning:
        node = _interned.get(key)
        if node is None:
            node = _interned[key] = Node(op, args, value, name)
    return node


def _restore(rows: list[tuple[str, list[int], float, str]]) -> Node:
    nodes: list[Node] = []
    for op, args, value, name in rows:
        nodes.append(_intern(op, tuple(nodes[i] for i in args), value, name))
    return nodes[-1]


def const(value: float) -> Node:
    return _intern("const", value=float(value) + 0.0)


@lru_cache(maxsize=1024)
def symbol(name: str) -> Node:
    return _intern("symbol", name=name)


ZERO, ONE, TWO = const(0), const(1), const(2)
TIME = symbol("t")


def apply(op: str, *args: Node) -> Node:
    """The node for an operation, with constants folded."""
    if op in _ARITHMETIC and all(arg.op == "const" for arg in args):
        with np.errstate(all="ignore"):
            return const(_ARITHMETIC[op](*(np.float64(arg.value) for arg in args)))
    return _simplified(op, args) or _intern(op, args)


def _simplified(op: str, args: tuple[Node, ...]) -> Node | None:
    a, b = args[0], args[-1]
    match op:
        case "add":
            return b if a is ZERO else a if b is ZERO else None
        case "sub":
            return a if b is ZERO else neg(b) if a is ZERO else None
        case "mul" | "strong_mul":
            if a is ZERO or b is ZERO:
                return ZERO
            for factor, other in ((a, b), (b, a)):
                if abs(factor.value) == 1:
                    return other if factor is ONE else neg(other)
        case "div":
            return a if b is ONE or a is ZERO else None
        case "pow":
            return a if b is ONE else ONE if b is ZERO else None
        case "neg":
            return a.args[0] if a.op == "neg" else None
        case "where":
            return args[1] if a is ONE or args[1] is b else b if a is ZERO else None
    return None


def add(a: Node, b: Node) -> Node:
    return apply("add", a, b)


def sub(a: Node, b: Node) -> Node:
    return apply("sub", a, b)


def mul(a: Node, b: Node) -> Node:
    return apply("mul", a, b)


def div(a: Node, b: Node) -> Node:
    return apply("div", a, b)


def neg(a: Node) -> Node:
    return apply("neg", a)


def where(condition: Node, a: Node, b: Node) -> Node:
    return apply("where", condition, a, b)


def absolute(a: Node) -> Node:
    return where(apply("gt", ZERO, a), neg(a), a)


def sign(a: Node) -> Node:
    return where(apply("gt", a, ZERO), ONE, where(apply("gt", ZERO, a), neg(ONE), ZERO))


def larger(a: Node, b: Node) -> Node:
    return where(apply("gt", b, a), b, a)


def smaller(a: Node, b: Node) -> Node:
    return where(apply("gt", a, b), b, a)


def remainder(a: Node, b: Node) -> Node:
    """With the sign of b."""
    return sub(a, mul(b, apply("floor", div(a, b))))


def negation(condition: Node) -> Node:
    return sub(ONE, condition)


def either(a: Node, b: Node) -> Node:
    """The disjunction of two conditions. Their conjunction is `mul`."""
    return negation(mul(negation(a), negation(b)))


def total(terms: Sequence[Node]) -> Node:
    """A sum from left to right. A long one goes by halves, which keeps its derivatives small."""
    if len(terms) > 32:
        return add(total(terms[: len(terms) // 2]), total(terms[len(terms) // 2 :]))
    result = ZERO
    for term in terms:
        result = sub(result, term.args[0]) if term.op == "neg" else add(result, term)
    return result


def in_order(roots: Iterable[Node]) -> list[Node]:
    """Every node under the roots, once, each after its arguments."""
    return list(_in_order(tuple(roots)))


# Every new problem on a known model asks about the same few graphs.
@lru_cache(maxsize=64)
def _in_order(roots: tuple[Node, ...]) -> tuple[Node, ...]:
    done: dict[Node, None] = {}
    stack = list(roots)[::-1]
    while stack:
        node = stack[-1]
        waiting = [arg for arg in reversed(node.args) if arg not in done]
        if waiting and node not in done:
            stack.extend(waiting)
        else:
            done[stack.pop()] = None
    return tuple(done)


def names_in(roots: Iterable[Node]) -> list[str]:
    """The names of the symbols under the roots, in order of appearance."""
    return [node.name for node in _in_order(tuple(roots)) if node.op == "symbol"]


def nodes_of(op: str, roots: Iterable[Node]) -> list[Node]:
    """Those under the roots that have this operation."""
    return [node for node in _in_order(tuple(roots)) if node.op == op]


def opaque_nodes(roots: Iterable[Node]) -> list[Node]:
    """Those that `compute` cannot get from the values of their arguments: changes and calls."""
    nodes = (node for node in _in_order(tuple(roots)) if node.args)
    return [node for node in nodes if node.op == "change" or node.op not in _ARITHMETIC]


def rebuild(roots: Sequence[Node], change: Callable[[Node], Node]) -> list[Node]:
    """The roots, with `change` applied to every node after its arguments have been changed."""
    new: dict[Node, Node] = {}
    for node in in_order(roots):
        args = tuple(new[arg] for arg in node.args)
        new[node] = change(node if args == node.args else apply(node.op, *args))
    return [new[root] for root in roots]


def replace(roots: Sequence[Node], swaps: Mapping[Node, Node]) -> list[Node]:
    """The roots, with some of their nodes swapped for others, all at once."""
    new: dict[Node, Node] = {}
    for node in in_order(roots):
        args = tuple(new[arg] for arg in node.args)
        new[node] = swaps.get(node) or (node if args == node.args else apply(node.op, *args))
    return [new[root] for root in roots]


def substitute(roots: Sequence[Node], values: Mapping[str, Node]) -> list[Node]:
    """The roots, with symbols replaced by name."""
    if not values:
        return list(roots)
    return replace(roots, {symbol(n): values[n] for n in names_in(roots) if n in values})


def compute(roots: Sequence[Node], values: Mapping[str, float]) -> list[float]:
    """The roots' values, slowly: for messages, not for fits. An unknown symbol is NaN."""
    result: dict[Node, Any] = {}
    with np.errstate(all="ignore"):
        for node in in_order(roots):
            if node.args:
                value = _ARITHMETIC[node.op](*(result[arg] for arg in node.args))
            else:
                value = values.get(node.name, node.value)
            result[node] = np.float64(value)
    return [float(result[root]) for root in roots]
