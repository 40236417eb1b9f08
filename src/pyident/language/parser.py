"""Reads expressions. Nothing is ever evaluated as Python, and only a call makes a name a function.

Python's own parser is not used: it reserves `lambda`, gives `^` the wrong precedence, rewrites
some Greek letters, and overflows its stack on a long sum.
"""

import datetime as dt
import math
import re
from collections.abc import Callable
from functools import lru_cache, partial, reduce
from itertools import islice
from typing import NoReturn

from pyident.errors import ModelError, listing, suggestion
from pyident.language import graph as g
from pyident.language.graph import ONE, Node
from pyident.language.syntax_hints import ISO_DATE, expression_cure, find_date

# A level takes up to five calls, and Python allows 1,000 by default.
MAX_NESTING = 100

# An accent may be a character of its own.
NAME = r"[^\W\d][\w\u0300-\u036f]*"
TOKEN = re.compile(
    rf"{ISO_DATE}|(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?|{NAME}|\*\*|[<>=!]=|\S"
)
# A date is a symbol whose name starts so, and goes on in ISO 8601.
DATE = "date#"
# What word processors and PDF files make of the operators.
TYPOGRAPHY = str.maketrans(
    {"÷": "/", "≤": "<=", "≥": ">=", "≠": "!="}
    | dict.fromkeys("−–‐‑", "-")
    | dict.fromkeys("×·⋅∗", "*")
    | dict.fromkeys("\ufeff\u200b\u2060", "")
)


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
    **{f"arc{f[1:]}": (1, partial(g.apply, f)) for f in g.FUNCTIONS if f.startswith("a")},
    "ln": (1, partial(g.apply, "log")),
    "log10": (1, partial(_logarithm, 10)),
    "log2": (1, partial(_logarithm, 2)),
    "abs": (1, g.absolute),
    "floor": (1, partial(g.apply, "floor")),
    "ceil": (1, lambda a: g.neg(g.apply("floor", g.neg(a)))),
    "factorial": (1, lambda n: g.apply("tgamma", g.apply("floor", g.add(n, g.const(1.5))))),
    "mod": (2, g.remainder),
    "pow": (2, partial(g.apply, "pow")),
    "min": (None, lambda *args: reduce(g.smaller, args)),
    "max": (None, lambda *args: reduce(g.larger, args)),
    "where": (3, g.where),
    "steady": (1, partial(g.apply, "steady")),
    # The second argument is the span, or 0 for the time since the last observation.
    "change": (2, partial(g.apply, "change")),
}


@lru_cache(maxsize=256)
def parse_expression(text: str, place: str) -> Node:
    """One right-hand side. `place` opens any error message."""
    return _Parser(text.translate(TYPOGRAPHY), place).whole(_Parser.sum)


def parse_condition(text: str, place: str) -> Node:
    return _Parser(text.translate(TYPOGRAPHY), place).whole(_Parser.condition)


class _Parser:
    """Recursive descent. A condition may only stand first in `where`, so it has its own rules."""

    def __init__(self, text: str, place: str) -> None:
        self.tokens: list[str] = [*TOKEN.findall(text), ""]
        self.text = text
        self.place = place
        self.at = 0
        self.depth = -1
        self.closing: dict[int, int] = {}

    def whole(self, rule: Callable[["_Parser"], Node]) -> Node:
        if doubt := find_date(self.text):
            self.fail(doubt)
        opened = []
        for position, token in enumerate(self.tokens):
            if token == "(":
                opened.append(position)
            elif token == ")" and opened:
                self.closing[opened.pop()] = position
        try:
            node = rule(self)
        except RecursionError:
            self.fail("it is nested too deeply. Give the inner parts names.")
        if self.next:
            self.unexpected()
        return node

    @property
    def next(self) -> str:
        return self.tokens[self.at]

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
        match = next(islice(TOKEN.finditer(self.text), position, None), None)
        self.fail(f"{cause} {(match and expression_cure(self.text, match.start())) or cure}")

    def unexpected(self) -> NoReturn:
        token, before = self.next, self.tokens[self.at - 1] if self.at else "="
        if not token:
            self.fail(f"the expression stops after '{before}'. Complete it, and close each '('.")
        if token in COMPARISONS or token == "if":
            self.refuse(self.at, f"'{token}' makes a condition.", "Write where(condition, a, b).")
        if token == ")" and before not in "+-*/^(,**":
            self.fail("there is a ')' too many. Remove it, or add its '('.")
        if re.match(rf"{NAME}|\.?[0-9]|\(", token):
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
        return end is not None and self.tokens[end + 1] in ("", ",", ")", "and", "or", "&", "|")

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
        if re.fullmatch(ISO_DATE, token):
            self.at += 1
            return self.date(token)
        if re.match(r"\.?[0-9]", token):
            self.at += 1
            if math.isinf(float(token)):
                self.fail(f"{token} is too large a number. The largest is about 1e308.")
            return g.const(float(token))
        if not re.fullmatch(NAME, token):
            self.unexpected()
        self.at += 1
        if not token.isidentifier():
            self.fail(f"'{token}' is not a name. Write a power with ^, as in x^2.")
        return self.call(token) if self.accept("(") else g.symbol(token)

    def date(self, token: str) -> Node:
        try:
            return g.symbol(DATE + dt.datetime.fromisoformat(token).isoformat())
        except ValueError:
            self.fail(f"there is no date {token}. Write year-month-day, as in 2020-03-21 14:30.")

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
        if name == "change" and len(args) == 1:
            args.append(g.ZERO)
        elif name == "change" and not args[1].value > 0:
            self.fail("the span in change() must be a number above 0, as in change(C, 7).")
        if len(args) != count and not (count is None and len(args) > 1):
            in_words = {1: "one argument", None: "two or more arguments"}
            takes, too_many = in_words.get(count, f"{count} arguments"), count and len(args) > count
            cure = "Write decimals with a point." if too_many else "Add the rest."
            self.refuse(position, f"{name}() takes {takes}, not {len(args)}.", cure)
        return build(*args)
