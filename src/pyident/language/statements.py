"""Reads model text into its statements: equations, reactions and events."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, Literal, NoReturn, cast, get_args

from pyident.errors import ModelError, hint_at
from pyident.language import graph as g
from pyident.language.events import Event
from pyident.language.graph import ONE, Node
from pyident.language.parser import NAME, TOKEN, TYPOGRAPHY, parse_condition, parse_expression
from pyident.language.syntax_hints import left_side_cure

# Round limits, not measured ones, which refuse a runaway text before it fills the memory.
MAX_CHARACTERS = 5_000_000
MAX_TOKENS = 1_000_000
MAX_EQUATIONS = 20_000

DoseProperty = Literal["lag", "bioavailability", "duration"]
DOSE_PROPERTIES = get_args(DoseProperty)

_LEFT_SIDE = re.compile(
    rf"\s*(?:d\s*(?P<rhs>{NAME})\s*/\s*dt|(?P<start>{NAME})\s*\(\s*0\s*\)|(?P<definition>{NAME})"
    rf"|(?P<property>{'|'.join(DOSE_PROPERTIES)})\s*\(\s*(?P<dosed>{NAME})\s*\))\s*"
)
_EQUALS = re.compile(r"(?<![<>=!])=(?!=)")
# It is tried only at the first of many dashes, or the time would be quadratic in their number.
_ARROW = re.compile(r"<?(?<!-)-++>|[→⟶⇌↔]")
_REACTION = re.compile(rf"(?:(?P<name>{NAME})\s*:)?(?P<scheme>[^;]*)(?:;(?P<rate>.*))?")
_WHEN = re.compile(r"when\b(?!\s*(?:\(\s*0\s*\)\s*)?=)")
_REPORT = re.compile(rf"report\s+({NAME}(?:\s*,\s*{NAME})*)")
EVENT_FLAGS = ("at_start", "persistent", "values_at_trigger")


@dataclass(frozen=True, eq=False)
class Equation:
    """A "flow" is a reaction's part of a rate. A "part" is any other expression, with no name."""

    kind: Literal["definition", "rhs", "start", "flow", "part", "report"] | DoseProperty
    name: str
    right: Node
    line: int  # 0 outside the model text, where `text` says what it is
    text: str

    @property
    def place(self) -> str:
        return f"Model line {self.line}" if self.line else self.text

    def __str__(self) -> str:
        text = self.text if len(self.text) <= 70 else f"{self.text[:67]}..."
        return f"{self.place} ({text})" if self.line else self.text


@dataclass
class Statements:
    equations: list[Equation] = field(default_factory=list)
    events: list[tuple[Event, Equation]] = field(default_factory=list)  # each with its condition


def parse_model(text: str) -> Statements:
    if len(text) > MAX_CHARACTERS:
        raise ModelError(f"The model text is longer than the limit, {MAX_CHARACTERS:,} characters.")
    statements = list(islice(_statements(text.translate(TYPOGRAPHY)), MAX_EQUATIONS + 1))
    if not statements:
        raise ModelError("The model is empty. Write one equation a line, such as 'y = a * x + b'.")
    if len(statements) > MAX_EQUATIONS:
        raise ModelError(f"The model has more equations than the limit, {MAX_EQUATIONS:,}.")
    tokens = (token for _, statement in statements for token in TOKEN.finditer(statement))
    if len(text) > MAX_TOKENS and next(islice(tokens, MAX_TOKENS, None), None):
        raise ModelError(
            f"The model has more names, numbers and operators than the limit, {MAX_TOKENS:,}."
        )
    found = Statements()
    for line, statement in statements:
        reader = _Reader(line, statement, found)
        if _WHEN.match(statement):
            reader.event()
        elif listed := _REPORT.fullmatch(statement):
            for name in listed[1].split(","):
                reader.add("report", "", g.symbol(name.strip()))
        elif _ARROW.search(statement) and not _EQUALS.search(statement):
            reader.reaction()
        else:
            reader.equation()
    return found


def _statements(text: str) -> Iterator[tuple[int, str]]:
    """A line goes on after an open bracket or an operator, unless an equation starts."""
    parts: list[str] = []
    first = depth = 0
    for number, full_line in enumerate(text.splitlines(), start=1):
        line = full_line.partition("#")[0].strip()
        if not line:
            continue
        goes_on = parts and (depth > 0 or parts[-1][-1] in "+-*/^,=:;")
        assigns = parts and _WHEN.match(parts[0]) and parts[-1][-1] in ":,"
        if parts and (not goes_on or (_EQUALS.search(line) and not assigns)):
            yield first, " ".join(parts)
            parts = []
        if not parts:
            first, depth = number, 0
        parts.append(line)
        depth += line.count("(") - line.count(")")
    if parts:
        yield first, " ".join(parts)


def _split(text: str, separator: str) -> list[str]:
    """At each such token that is outside all brackets."""
    pieces, begin, depth = [], 0, 0
    for token in TOKEN.finditer(text):
        depth += (token[0] == "(") - (token[0] == ")")
        if token[0] == separator and depth == 0:
            pieces.append(text[begin : token.start()].strip())
            begin = token.end()
    return [*pieces, text[begin:].strip()]


class _Reader:
    """Adds one statement to those that have been found."""

    def __init__(self, line: int, text: str, found: Statements) -> None:
        self.line, self.text, self.found = line, text, found
        self.place = f"Model line {line}"

    def fail(self, message: str) -> NoReturn:
        raise ModelError(f"{self.place}: {message}")

    def add(self, kind: str, name: str, right: Node) -> Equation:
        self.found.equations.append(Equation(cast(Any, kind), name, right, self.line, self.text))
        return self.found.equations[-1]

    def equation(self) -> None:
        left, equals, right = self.text.partition("=")
        match = _LEFT_SIDE.fullmatch(left)
        if not equals or match is None or right.startswith("="):
            self.fail(f"'{self.text[:70]}' is not an equation. {left_side_cure(self.text)}")
        kind = str(match.lastgroup)
        self.add(match["property"] or kind, match[kind], parse_expression(right, self.place))

    def reaction(self) -> None:
        match = _REACTION.fullmatch(self.text)
        assert match
        sides = _ARROW.split(match["scheme"])
        if len(sides) != 2 or not (match["rate"] or "").strip():
            self.fail("a reaction needs one arrow and its rate, as in 'A + 2 B -> C ; k * A * B'.")
        rate = parse_expression(match["rate"], self.place)
        if name := match["name"]:
            self.add("definition", name, rate)
            rate = g.symbol(name)
        consumed, produced = map(self.species, sides)
        if not consumed and not produced:
            self.fail("this reaction has no species. Name one on either side of the arrow.")
        for species, count in consumed:
            self.add("flow", species, g.neg(g.mul(count, rate)))
        for species, count in produced:
            self.add("flow", species, g.mul(count, rate))

    def species(self, side: str) -> list[tuple[str, Node]]:
        """Each with its stoichiometric coefficient."""
        found = []
        for term in () if side.strip() in ("", "0", "∅") else _split(side, "+"):
            name = ["", *TOKEN.findall(term)][-1]
            count = term.removesuffix(name).rstrip().removesuffix("*")
            differences = [p for p in _split(count, "-")[:-1] if p and p[-1] not in "*/^"]
            if not name.isidentifier() or differences or count.endswith(("/", "^", "*")):
                self.fail(
                    f"'{term}' is not a species after its coefficient, such as '2 A' or "
                    "'(1 - Y)/Y A'. Put a sum or a difference in brackets."
                )
            factor = parse_expression(count + "1" * (count == "-"), self.place) if count else ONE
            found.append((name, factor))
        return found

    def event(self) -> None:
        parts = _split(self.text.removeprefix("when"), ":")
        if len(parts) != 2 or not all(parts):
            self.fail("an event needs a condition, one ':' and new values: 'when S < 1: S = 10'.")
        condition, *options = _split(parts[0], ",")
        values = self.assignments(_split(parts[1], ","))
        settings: dict[str, Any] = {}
        for name, text in self.assignments(options).items():
            if name in ("delay", "priority"):
                settings[name] = parse_expression(text, self.place)
            elif name not in EVENT_FLAGS:
                known = ("delay", "priority", *EVENT_FLAGS)
                hint = hint_at(name, known)
                self.fail(f"'{name}' is not an option of an event.{hint}")
            elif text.lower() not in ("true", "false"):
                self.fail(f"{name} must be true or false, not '{text}'.")
            else:
                settings[name] = text.lower() == "true"
        event = Event(
            parse_condition(condition, self.place),
            tuple(values),
            tuple(parse_expression(text, self.place) for text in values.values()),
            **settings,
        )
        lines = [self.add("part", "", node) for node in event.nodes]
        self.found.events.append((event, lines[0]))

    def assignments(self, texts: list[str]) -> dict[str, str]:
        found = {}
        for text in texts:
            name, equals, right = (part.strip() for part in text.partition("="))
            if not equals or not name.isidentifier():
                self.fail(f"'{text}' is not of the form 'name = value', as in 'S = S + 10'.")
            if name in found:
                self.fail(f"this event gives '{name}' twice. Remove one.")
            found[name] = right
        return found
