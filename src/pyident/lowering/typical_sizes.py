"""The typical size of each parameter, by dimensional analysis of the model and the data.

It is the change that would alter some part of the model by that part's own size. So it has the
parameter's units, also where the start is 0 or far too small. Sizes pass up the graph from the data
and the numbers in the model, and down from what must match: an output has the size of its
observations, the terms of a sum that of the sum, the argument of a function 1, and a rate that of
its state over the time span. Of several answers the largest counts, since too small a size could
have a parameter that matters set aside as having no effect.
"""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from pyident._core import Distribution, Table
from pyident.arrays import Floats
from pyident.language import graph as g
from pyident.language.graph import TIME, Node
from pyident.lowering.compiled_model import CompiledModel
from pyident.specification.options import Parameter

# A size is what it rests on, and its logarithm. One that rests on the data outranks the others.
_Size = tuple[int, float]
_NOTHING, _STARTS, _DATA = range(3)
_UNKNOWN: _Size = _NOTHING, -math.inf
_ONE: _Size = _DATA, 0.0

# A sweep carries sizes from one state to the next, so a long chain would take as many sweeps as it
# has states. After this many, they go on only for a parameter that has no size at all.
_SWEEPS = 4
# The logarithm of a size whose square is still a number.
_FARTHEST = 345.0

_SUMS = frozenset(["add", "sub", "neg", "where"])
_PRODUCTS = frozenset(["mul", "strong_mul"])


def magnitude(values: ArrayLike) -> float:
    """The largest finite absolute value, or 0."""
    sizes = np.abs(values)
    return float(sizes.max(initial=0, where=sizes < np.inf))


def magnitudes_for_sets(own: Sequence[Floats], sets: Sequence[Floats]) -> list[float]:
    """Of each output, where arrays [set][row] take the place of a problem's `own` observations.

    Its own count, so that a set's fit does not depend on the other sets, unless they are plainly
    placeholders: absent, or a thousand times off. A hundred of the sets tell that.
    """
    given = (magnitude(array[:: len(array) // 100 + 1]) for array in sets)
    pairs = zip(map(magnitude, own), given, strict=True)
    return [a if a < 1e3 * b < 1e6 * a or not b else b for a, b in pairs]


def sizes_from_graph(
    model: CompiledModel,
    table: Table,
    free: Sequence[str],
    started: Collection[str],
    observed: Sequence[float],
) -> dict[str, float]:
    """Of those `free` parameters of which the graph tells. `observed` has each output's size.

    Only the values of those that are `started` count.
    """
    system = model.system
    known = {name: _size(value) for name, value in _magnitudes(model, table)}
    known |= {
        name: _size(model.values[name], _STARTS) if name in started else _UNKNOWN for name in free
    }
    sizes = {g.symbol(name): size for name, size in known.items()}
    if model.box:  # Its states are calls, into which the graph cannot see.
        sizes |= dict.fromkeys(map(g.symbol, system.states), _UNKNOWN)
        system = replace(system, states=(), starts=())
    states, parameters = list(map(g.symbol, system.states)), list(map(g.symbol, free))
    outputs = list(_output_sizes(model, observed))
    graph = _Graph([*system.dynamics, *(node for node, _ in outputs)], model.values)
    span = sizes[TIME]

    if states:
        graph.upward(sizes)
        for state, start in zip(states, system.starts, strict=True):
            sizes[state] = _of_sum([sizes.get(state, _UNKNOWN), sizes[start]])
        for event in system.events:
            for target, value in zip(map(g.symbol, event.targets), event.values, strict=True):
                sizes[target] = _of_sum([sizes[target], sizes[value]])
        graph.upward(sizes)
        seen = graph.downward(sizes, outputs, g.in_order(node for node, _ in outputs))
        sizes |= {state: max(sizes[state], seen.get(state, _UNKNOWN)) for state in states}

    for sweep in range(1, len(states) + len(parameters) + 2):
        graph.upward(sizes)
        matches = list(outputs)
        for state, start, rate in zip(states, system.starts, system.rhs, strict=True):
            matches += [(start, sizes[state]), (rate, _times(sizes[state], span, -1))]
        for event in system.events:
            targets = (sizes[g.symbol(name)] for name in event.targets)
            matches += [(event.delay, span), *zip(event.values, targets, strict=True)]
        needed = graph.downward(sizes, matches, graph.order)
        for state, rate in zip(states, system.rhs, strict=True):
            rank, reached = _times(sizes[rate], span)
            needed[state] = max(needed.get(state, _UNKNOWN), (min(rank, _STARTS), reached))
        better = [n for n in (*states, *parameters) if needed.get(n, _UNKNOWN)[0] > sizes[n][0]]
        sizes |= {node: _of_sum([sizes[node], needed[node]]) for node in better}
        least = min((sizes[node][0] for node in parameters), default=_DATA)
        if not better or least == _DATA or (sweep >= _SWEEPS and least > _NOTHING):
            break

    found = {node.name: max(sizes[node], needed.get(node, _UNKNOWN)) for node in parameters}
    return {
        name: math.exp(min(max(size, -_FARTHEST), _FARTHEST))
        for name, (rank, size) in found.items()
        if rank > _NOTHING
    }


def typical_size(parameter: Parameter, found: float = 0.0) -> float:
    """What was `found`, within the start and the bounds; or else whatever the user has said."""
    lower, upper = map(abs, parameter.bounds)
    if size := max(abs(parameter.start or 0), min(found, max(lower, upper))):
        return size
    prior = parameter.prior if parameter.prior and parameter.prior_scale == "linear" else ()
    return parameter.spread or magnitude(prior) or magnitude([lower, upper]) or 1.0


def _magnitudes(model: CompiledModel, table: Table) -> Iterator[tuple[str, float]]:
    """Of the symbols that have values. For a state, that of its doses."""
    system = model.system
    yield from model.values.items()
    yield from dict.fromkeys(system.sides, 1.0).items()
    yield TIME.name, magnitude(table.time)
    yield from zip(system.covariates, map(magnitude, table.covariates), strict=True)
    yield from zip(system.conditions, map(magnitude, table.conditions.T), strict=True)
    if len(table.action_target):
        targets = {name: model.code.slots[name] for name in system.scheduled}
        targets |= {name: -1 - k for k, name in enumerate(system.states)}
        for name, target in targets.items():
            yield name, magnitude(table.action_value[table.action_target == target])


def _output_sizes(model: CompiledModel, observed: Sequence[float]) -> Iterator[tuple[Node, _Size]]:
    nodes, noise = model.system.outputs, model.noise
    layers = len(nodes) // len(observed)
    for k, (output, size) in enumerate(zip(noise.outputs, observed, strict=True)):
        node = nodes[k * layers]
        size = 1.0 if output.distribution == Distribution.binomial else size
        yield node.args[0] if output.log and node.args else node, _size(size)
        if noise.model_sd and output.distribution <= Distribution.laplace and not output.scaled:
            yield nodes[k * layers + 1], _size(1.0 if output.log else size, _STARTS)


class _Graph:
    def __init__(self, roots: Sequence[Node], values: Mapping[str, float]) -> None:
        self.order = g.in_order(roots)
        # At the start. They are NaN where they depend on the data or on a state.
        wanted = [node.args[-1] for node in self.order if node.op in ("pow", "exp")]
        self.exponents = dict(zip(wanted, g.compute(wanted, values), strict=True))

    def upward(self, sizes: dict[Node, _Size]) -> None:
        """Give each node the size that follows from its arguments."""
        for node in self.order:
            op, args = node.op, node.args
            if op in _PRODUCTS or op == "div":
                size = _times(sizes[args[0]], sizes[args[1]], -1 if op == "div" else 1)
            elif op in _SUMS:
                size = _of_sum([sizes[arg] for arg in args[-2:]])
            elif not args:
                size = sizes.get(node) or _size(node.value)
            elif op == "cap":
                size = sizes[args[0]]
            elif math.isfinite(power := self._power(node)):
                # exp(a) and 10^a are ways to write a parameter, and so rest on its start.
                base = (_STARTS, 1.0) if op == "exp" else sizes[args[0]]
                size = _times((_STARTS, 0.0) if args[0].op == "const" else _ONE, base, power)
            else:
                size = _ONE
            sizes[node] = size

    def downward(
        self,
        sizes: Mapping[Node, _Size],
        matches: Iterable[tuple[Node, _Size]],
        order: Sequence[Node],
    ) -> dict[Node, _Size]:
        """The size that each node needs, if the nodes of `matches` are to have theirs."""
        needed: dict[Node, _Size] = {}

        def need(node: Node, size: _Size) -> None:
            needed[node] = max(needed.get(node, _UNKNOWN), size)

        for node, size in matches:
            need(node, size)
        for node in reversed(order):
            if not node.args:
                continue
            op, a, b, size = node.op, node.args[0], node.args[-1], needed.get(node, _UNKNOWN)
            if op in _PRODUCTS:
                need(a, _times(size, sizes[b], -1))
                need(b, _times(size, sizes[a], -1))
            elif op == "div":
                need(a, _times(size, sizes[b]))
                need(b, _times(sizes[a], size, -1))
            elif op in ("neg", "cap"):
                need(a, size)
            elif op in _SUMS or op in ("gt", "eq"):
                terms = node.args[-2:]
                own = _of_sum([sizes[term] for term in terms])
                for term in terms:
                    need(term, max(own, size) if op in _SUMS else own)
            elif op in ("pow", "sqrt"):
                if math.isfinite(power := self._power(node)) and power:
                    need(a, _times(_ONE, size, 1 / power))
                if op == "pow":
                    need(b, _ONE)
            elif op != "log":  # whose argument may have any units
                need(a, _ONE)
        return needed

    def _power(self, node: Node) -> float:
        if node.op in ("pow", "exp"):
            return self.exponents[node.args[-1]]
        return 0.5 if node.op == "sqrt" else math.nan


def _size(value: float, rank: int = _DATA) -> _Size:
    return (rank, math.log(abs(value))) if 0 < abs(value) < math.inf else _UNKNOWN


def _times(a: _Size, b: _Size, power: float = 1) -> _Size:
    """The size of a·b^power."""
    rank = min(a[0], b[0])
    return (rank, a[1] + power * b[1]) if rank > _NOTHING else _UNKNOWN


def _of_sum(terms: Sequence[_Size]) -> _Size:
    return max(terms[0][0], terms[-1][0]), max(terms[0][1], terms[-1][1])
