"""Derived quantities, read from text: expressions in parameters and in features of curves."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, Literal, cast

from pyident.errors import ModelError, hint_at
from pyident.language import graph as g
from pyident.language.graph import Node
from pyident.language.parser import CALLS, DATE, NAME
from pyident.specification.setup import SimulationSetup

Kind = Literal["value", "peak", "peak_time", "area"]
_FEATURES = ("peak", "peak_time", "area")
_HABITS = {"max": "peak", "argmax": "peak_time", "tmax": "peak_time", "auc": "area"}
_NEXT = re.compile(rf"(?<![\w.]){NAME}")


@dataclass(frozen=True)
class Term:
    """A feature of the curve of `node`, in one experiment unless `label` is None.

    `places` are nothing, the time of a value, or the ends of a span.
    """

    kind: Kind
    node: Node
    label: Any = None
    places: tuple[Node, ...] = ()


@dataclass(frozen=True)
class Quantity:
    """`node` has the model's names, entries of θ such as `k[2]`, and a symbol for each term."""

    node: Node
    terms: Mapping[str, Term] = field(default_factory=dict)


def read_quantity(
    setup: SimulationSetup, text: str, named: Mapping[str, str], place: str, label: Any = None
) -> Quantity:
    """`named` are other quantities that it may use. With `label`, it is for that experiment."""
    reader = _Reader(setup, named, place)
    node = reader.read(text, label, ())
    terms = {name: reader.terms[name] for name in g.names_in([node]) if name in reader.terms}
    return Quantity(node, terms)


def check_named(setup: SimulationSetup, named: Mapping[str, str]) -> None:
    for name, text in named.items():
        place = f"The derived quantity '{name}'"
        if not isinstance(text, str):
            raise ModelError(f'{place} must be text, such as "log(2) / k", not {text!r}.')
        if not re.fullmatch(NAME, name):
            raise ModelError(f"{place} needs a name of letters, digits and _.")
        if name in (*setup.model_names, *setup.given_names, "t", "pi"):
            if text.strip() == name:
                continue
            raise ModelError(f"{place} has a name that the model uses. Choose another.")
    for name in named:
        place = f"The derived quantity '{name}'"
        quantity = read_quantity(setup, name, named, place)
        if not {"t", *setup.equations.states, *setup.inputs}.isdisjoint(
            g.names_in([quantity.node])
        ):
            raise ModelError(
                f"{place} changes with time. Take its value at one, as in C(24); or its "
                "peak(C), peak_time(C) or area(C, 0, 24)."
            )


class _Reader:
    def __init__(self, setup: SimulationSetup, named: Mapping[str, str], place: str) -> None:
        self._setup, self._place = setup, place
        self._named = {name: text for name, text in named.items() if text.strip() != name}
        self._labels = {str(label): label for label in setup.experiments}
        self.terms: dict[str, Term] = {}

    def read(self, text: str, label: Any, within: tuple[str, ...]) -> Node:
        """What the model's language lacks is read here, and handed to its parser as a name."""
        setup, parts, done = self._setup, dict[str, Node](), ""
        while match := _NEXT.search(text):
            name, rest = match[0], text[match.end() :]
            own, rest = self._label_after(name, rest, label)
            call = rest.lstrip().startswith("(")
            if call and (name in _FEATURES or (name not in CALLS and self._is_curve(name))):
                arguments, rest = self._arguments(name, rest.lstrip())
                node = self._feature(name, arguments, own, within)
            elif name in self._named and not call:
                if name in within:
                    raise self._error(f"'{name}' depends on itself. Break the cycle.")
                node = self.read(self._named[name], own, (*within, name))
            elif len(rest) < len(text) - match.end():
                node = self._in_experiment(self.read(name, None, within), own)
            else:
                self._check_habit(name, rest.lstrip() if call else "")
                done, text = done + text[: match.end()], rest
                continue
            parts[key := f"__part{len(parts)}"] = node
            done, text = f"{done}{text[: match.start()]}{key}", rest
        try:
            node = setup.equations.expression(done + text, self._place)
        except ModelError as error:
            raise ModelError(re.sub(r"__part\d+", "...", str(error))) from None
        setup.require_names([n for n in g.names_in([node]) if n not in parts], self._place)
        if label is not None:
            node = self._own_names(node, label, parts)
        return g.substitute([node], parts)[0]

    def _is_curve(self, name: str) -> bool:
        return name in self._setup.equations.values or name in self._setup.inputs

    def _label_after(self, name: str, text: str, label: Any) -> tuple[Any, str]:
        """A label may hold any character, so only those that exist are looked for."""
        if not text.startswith("["):
            return label, text
        for spelt in sorted(self._labels, key=len, reverse=True):
            if match := re.match(rf"\[\s*(['\"]?){re.escape(spelt)}\1\s*\]", text):
                return self._labels[spelt], text[match.end() :]
        given = text[1:].partition("]")[0]
        hint = hint_at(given, self._labels)
        raise self._error(f"in {name}[{given}], '{given}' is not one of the experiments.{hint}")

    def _arguments(self, name: str, text: str) -> tuple[list[str], str]:
        """Of the call with which the text begins; and the rest."""
        labels = "|".join(rf"\[{re.escape(spelt)}\]" for spelt in self._labels)
        depth, cuts = 0, [0]
        for mark in re.finditer(f"{labels}|[(),]" if labels else "[(),]", text):
            depth += {"(": 1, ")": -1}.get(mark[0], 0)
            if not depth or (depth == 1 and mark[0] == ","):
                cuts.append(mark.start())
            if not depth:
                return [text[a + 1 : b] for a, b in pairwise(cuts)], text[mark.end() :]
        raise self._error(f"the '(' after {name} is never closed. Add a ')'.")

    def _feature(self, name: str, texts: list[str], label: Any, within: tuple[str, ...]) -> Node:
        kind = cast(Kind, name) if name in _FEATURES and not self._is_curve(name) else "value"
        if len(texts) > 1 and name in _FEATURES:
            kind = cast(Kind, name)
        if len(texts) not in ((1,) if kind == "value" else (1, 3)):
            forms = f"{name}(24)" if kind == "value" else f"{name}(C) or {name}(C, 0, 24)"
            raise self._error(f"{name} has {len(texts)} arguments. Write {forms}.")
        curve = self.read(name if kind == "value" else texts.pop(0), None, within)
        inner = {n: self.terms[n] for n in g.names_in([curve]) if n in self.terms}
        labels = {term.label for term in inner.values()}
        if len(labels) > 1 or any(term.kind != "value" or term.places for term in inner.values()):
            raise self._error(
                f"{name} takes a curve of one experiment, with no other feature within it."
            )
        curve = g.substitute([curve], {n: term.node for n, term in inner.items()})[0]
        places = tuple(
            g.const(math.inf) if text.strip() == "inf" else self.read(text, None, within)
            for text in texts
        )
        if not self.terms.keys().isdisjoint(g.names_in(places)):
            raise self._error(f"the times in {name} must be numbers or dates.")
        return self._term(Term(kind, curve, labels.pop() if labels else label, places))

    def _term(self, term: Term) -> Node:
        name = next(
            (n for n, other in self.terms.items() if other == term), f"term#{len(self.terms)}"
        )
        self.terms[name] = term
        return g.symbol(name)

    def _in_experiment(self, node: Node, label: Any) -> Node:
        """An expression in parameters alone needs no run, so that runs can be compared."""
        setup = self._setup
        if not set(g.names_in([node])) <= {*setup.parameters, *setup.constants}:
            return self._term(Term("value", node, label))
        own = {n: g.symbol(f"{n}[{label}]") for n in setup.parameters}
        return g.substitute([node], {n: s for n, s in own.items() if s.name in setup.estimated})[0]

    def _own_names(self, node: Node, label: Any, parts: Mapping[str, Node]) -> Node:
        names = [n for n in g.names_in([node]) if n not in parts and not n.startswith(DATE)]
        return g.substitute([node], {n: self._in_experiment(g.symbol(n), label) for n in names})[0]

    def _check_habit(self, name: str, call: str) -> None:
        ours = _HABITS.get(name.casefold())
        if ours and call and (name != "max" or len(self._arguments(name, call)[0]) == 1):
            raise self._error(f"for {name}(...) over time, write {ours}(C) or {ours}(C, 0, 24).")

    def _error(self, why: str) -> ModelError:
        return ModelError(f"{self._place}: {why}")
