"""Reads model text. Nothing is ever evaluated as Python, and only a call makes a name a function.

Python's own parser is not used: it reserves `lambda`, gives `^` the wrong precedence, rewrites
some Greek letters, and overflows its stack on a long sum.
"""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial, reduce
from itertools import islice
from typing import Literal, NoReturn

from pyident.errors import ModelError, listing, suggestion
from pyident.language import graph as g
from pyident.language.graph import ONE, Node
from pyident.language.syntax_hints import expression_cure, find_date, left_side_cure

# Round limits, not measured ones, which refuse a runaway text before it fills the memory.
MAX_CHARACTERS = 5_000_000
MAX_TOKENS = 1_000_000
MAX_EQUATIONS = 20_000
# A level takes up to five calls, and Python allows 1,000 by default.
MAX_NESTING = 100

# An accent may be a character of its own.
_NAME = r"[^\W\d][\w\u0300-\u036f]*"
_LEFT_SIDE = re.compile(
    rf"\s*(?:d\s*(?P<rhs>{_NAME})\s*/\s*dt|(?P<start>{_NAME})\s*\(\s*0\s*\)"
    rf"|(?P<definition>{_NAME}))\s*"
)
_TOKEN = re.compile(
    rf"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?|{_NAME}|\*\*|[<>=!]=|\S", re.UNICODE
)
# What word processors and PDF files make of the operators.
_TYPOGRAPHY = str.maketrans(
    {"÷": "/", "≤": "<=", "≥": ">=", "≠": "!="}
    | dict.fromkeys("−–‐‑", "-")
    | dict.fromkeys("×·⋅∗", "*")
    | dict.fromkeys("\ufeff\u200b\u2060", "")
)


def _larger(a: Node, b: Node) -> Node:
    return g.where(g.apply("gt", b, a), b, a)


def _smaller(a: Node, b: Node) -> Node:
    return g.where(g.apply("gt", a, b), b, a)


def _logarithm(base: float, a: Node) -> Node:
    return g.div(g.apply("log", a), g.const(math.log(base)))


COMPARISONS: dict[str, Callable[[Node, Node], Node]] = {
    ">": lambda a, b: g.apply("gt", a, b),
    "<": lambda a, b: g.apply("gt", b, a),
    ">=": lambda a, b: g.negation(g.apply("gt", b, a)),
    "<=": lambda a, b: g.negation(g.apply("gt", a, b)),
    "==": lambda a, b: g.apply("eq", a, b),
    "!=": lambda a, b: g.negation(g.apply("eq", a, b)),
}

# Each function's number of arguments (None: two or more), and how to build it.
CALLS: dict[str, tuple[int | None, Callable[..., Node]]] = {
    **{name: (1, partial(g.apply, name)) for name in g.FUNCTIONS},
    **{
        f"arc{name[1:]}": (1, partial(g.apply, name))
        for name in g.FUNCTIONS
        if name.startswith("a")
    },
    "ln": (1, partial(g.apply, "log")),
    "log10": (1, partial(_logarithm, 10)),
    "log2": (1, partial(_logarithm, 2)),
    "abs": (1, g.absolute),
    "pow": (2, partial(g.apply, "pow")),
    "min": (None, lambda *args: reduce(_smaller, args)),
    "max": (None, lambda *args: reduce(_larger, args)),
    "where": (3, g.where),
    "steady": (1, partial(g.apply, "steady")),
}


@dataclass(frozen=True)
class Equation:
    kind: Literal["definition", "rhs", "start"]
    name: str
    right: Node
    line: int
    text: str

    def __str__(self) -> str:
        text = self.text if len(self.text) <= 70 else f"{self.text[:67]}..."
        return f"Model line {self.line} ({text})"


def parse_model(text: str) -> list[Equation]:
    if len(text) > MAX_CHARACTERS:
        raise ModelError(f"The model text is longer than the limit, {MAX_CHARACTERS:,} characters.")
    statements = list(islice(_statements(text.translate(_TYPOGRAPHY)), MAX_EQUATIONS + 1))
    if not statements:
        raise ModelError("The model is empty. Write one equation a line, such as 'y = a * x + b'.")
    if len(statements) > MAX_EQUATIONS:
        raise ModelError(f"The model has more equations than the limit, {MAX_EQUATIONS:,}.")
    tokens = (token for _, statement in statements for token in _TOKEN.finditer(statement))
    if len(text) > MAX_TOKENS and next(islice(tokens, MAX_TOKENS, None), None):
        raise ModelError(
            f"The model has more names, numbers and operators than the limit, {MAX_TOKENS:,}."
        )
    return [_equation(line, statement) for line, statement in statements]


def parse_expression(text: str, place: str) -> Node:
    """One right-hand side. `place` opens any error message."""
    return _Parser(text.translate(_TYPOGRAPHY), place).whole()


def _statements(text: str) -> Iterator[tuple[int, str]]:
    """A line goes on after an open bracket or an operator, unless an equation starts."""
    parts: list[str] = []
    first = depth = 0
    for number, full_line in enumerate(text.splitlines(), start=1):
        line = full_line.partition("#")[0].strip()
        if not line:
            continue
        goes_on = parts and (depth > 0 or parts[-1][-1] in "+-*/^,=")
        if parts and (not goes_on or re.search(r"(?<![<>=!])=(?!=)", line)):
            yield first, " ".join(parts)
            parts = []
        if not parts:
            first, depth = number, 0
        parts.append(line)
        depth += line.count("(") - line.count(")")
    if parts:
        yield first, " ".join(parts)


def _equation(line: int, text: str) -> Equation:
    left, equals, right = text.partition("=")
    match = _LEFT_SIDE.fullmatch(left)
    if not equals or match is None or right.startswith("="):
        raise ModelError(
            f"Model line {line}: '{text[:70]}' is not an equation. {left_side_cure(text)}"
        )
    node = parse_expression(right, f"Model line {line}")
    if name := match["rhs"]:
        return Equation("rhs", name, node, line, text)
    if name := match["start"]:
        return Equation("start", name, node, line, text)
    return Equation("definition", match["definition"], node, line, text)


class _Parser:
    """Recursive descent. A condition may only stand first in `where`, so it has its own rules."""

    def __init__(self, text: str, place: str) -> None:
        self.tokens = [*_TOKEN.findall(text), ""]
        self.text = text
        self.place = place
        self.at = 0
        self.depth = -1
        self.closing: dict[int, int] = {}

    def whole(self) -> Node:
        if doubt := find_date(self.text):
            self.fail(doubt)
        opened = []
        for position, token in enumerate(self.tokens):
            if token == "(":
                opened.append(position)
            elif token == ")" and opened:
                self.closing[opened.pop()] = position
        try:
            node = self.sum()
        except RecursionError:
            self.fail("it is nested too deeply. Give the inner parts names.")
        if self.next:
            self.unexpected()
        return node

    @property
    def next(self) -> str:
        return str(self.tokens[self.at])

    def accept(self, *tokens: str) -> str:
        token = self.next
        if token not in tokens:
            return ""
        self.at += 1
        return token

    def fail(self, message: str) -> NoReturn:
        raise ModelError(f"{self.place}: {message}")

    def refuse(self, position: int, cause: str, cure: str) -> NoReturn:
        """Fail at a token, with the cure for a well-known mistake if there is one there."""
        match = next(islice(_TOKEN.finditer(self.text), position, None), None)
        self.fail(f"{cause} {(match and expression_cure(self.text, match.start())) or cure}")

    def unexpected(self) -> NoReturn:
        token, before = self.next, self.tokens[self.at - 1] if self.at else "="
        if not token:
            self.fail(f"the expression stops after '{before}'. Complete it, and close each '('.")
        if token in COMPARISONS or token == "if":
            self.refuse(self.at, f"'{token}' makes a condition.", "Write where(condition, a, b).")
        if token == ")" and before not in "+-*/^(,**":
            self.fail("there is a ')' too many. Remove it, or add its '('.")
        if re.match(rf"{_NAME}|\.?[0-9]|\(", token):
            cause = f"an operator is missing between '{before}' and '{token}'."
            self.refuse(self.at, cause, "For a product, put * between them.")
        cure = "The operators are +, -, *, / and ^ or **."
        if token in "+-*/^),**" and before in "+-*/^(,**=":
            cure = "A name or a number is missing between them."
        elif token == ",":
            cure = "Write decimals with a point." if before.isdigit() else "Remove the comma."
        self.refuse(self.at, f"{token!r} cannot follow '{before}'.", cure)

    def close(self) -> None:
        if not self.accept(")"):
            self.unexpected()

    def enter(self) -> None:
        self.depth += 1
        if self.depth > MAX_NESTING:
            self.fail(f"it is nested more than {MAX_NESTING} deep. Give the inner parts names.")

    def condition(self) -> Node:
        node = self.conjunction()
        while self.accept("or", "|"):
            node = g.either(node, self.conjunction())
        return node

    def conjunction(self) -> Node:
        node = self.comparison()
        while self.accept("and", "&"):
            node = g.mul(node, self.comparison())
        return node

    def comparison(self) -> Node:
        negated = False
        while self.accept("not"):
            negated = not negated
        if self.next == "(" and self.bracket_holds_condition():
            self.at += 1
            self.enter()
            node = self.condition()
            self.close()
            self.depth -= 1
        else:
            node, left = ONE, self.sum()
            if self.next not in COMPARISONS:
                self.fail("a condition needs <, <=, >, >=, == or !=, as in where(t < 5, a, b).")
            while operator := self.accept(*COMPARISONS):
                right = self.sum()
                node, left = g.mul(node, COMPARISONS[operator](left, right)), right
        return g.negation(node) if negated else node

    def bracket_holds_condition(self) -> bool:
        """After a bracket that only groups arithmetic comes an operator or a comparison."""
        end = self.closing.get(self.at)
        return end is not None and self.tokens[end + 1] in (",", ")", "and", "or", "&", "|")

    def sum(self) -> Node:
        terms = [self.product()]
        while sign := self.accept("+", "-"):
            terms.append(self.product() if sign == "+" else g.neg(self.product()))
        return g.total(terms) if len(terms) > 1 else terms[0]

    def product(self) -> Node:
        node = self.power()
        while operator := self.accept("*", "/"):
            node = g.apply("mul" if operator == "*" else "div", node, self.power())
        return node

    def power(self) -> Node:
        self.enter()
        if sign := self.accept("+", "-"):
            node = self.power() if sign == "+" else g.neg(self.power())
        else:
            node = self.atom()
            if self.accept("^", "**"):
                node = g.apply("pow", node, self.power())
        self.depth -= 1
        return node

    def atom(self) -> Node:
        token = self.next
        if self.accept("("):
            node = self.sum()
            self.close()
            return node
        if re.match(r"\.?[0-9]", token):
            self.at += 1
            if math.isinf(float(token)):
                self.fail(f"{token} is too large a number. The largest is about 1e308.")
            return g.const(float(token))
        if not re.fullmatch(_NAME, token):
            self.unexpected()
        self.at += 1
        if not token.isidentifier():
            self.fail(f"'{token}' is not a name. Write a power with ^, as in x^2.")
        return self.call(token) if self.accept("(") else g.symbol(token)

    def call(self, name: str) -> Node:
        position = self.at - 2
        if name not in CALLS:
            self.refuse(
                position,
                f"'{name}' is not a function.{suggestion(name, CALLS)}",
                f"For a product, write {name}*(...). "
                f"The functions are {listing(sorted(CALLS), limit=99)}.",
            )
        count, build = CALLS[name]
        args = [self.condition() if name == "where" else self.sum()]
        while self.accept(","):
            args.append(self.sum())
        self.close()
        if len(args) != count and not (count is None and len(args) > 1):
            takes = {1: "one argument", None: "two or more arguments"}.get(
                count, f"{count} arguments"
            )
            cure = (
                "Write decimals with a point." if count and len(args) > count else "Add the rest."
            )
            self.refuse(position, f"{name}() takes {takes}, not {len(args)}.", cure)
        return build(*args)
