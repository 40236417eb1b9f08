"""Compiles a system: the values and sparse derivatives of each of its functions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

from pyident import _core
from pyident.compiler.codegen import Frame, Module
from pyident.compiler.enclosures import (
    UNTIL,
    forcing_enclosures,
    fractional_powers,
    gross_rates,
    layer_markers,
)
from pyident.compiler.jit import MachineCode, vector_functions
from pyident.compiler.system import System
from pyident.language import graph as g
from pyident.language.derivatives import partials
from pyident.language.graph import ONE, ZERO, Node

# With more states times sensitivities than this, one trajectory fills the vectors by itself.
_LARGEST_FOR_LANES = 128
# Models with more states are left to CVODES, and are spared the time to compile for Radau.
_LARGEST_FOR_RADAU = 64


@dataclass(frozen=True)
class CompiledSystem:
    slots: dict[str, int]
    in_lanes: bool
    core: _core.System
    code: MachineCode


@dataclass(frozen=True)
class _Function:
    """The graphs behind a `Function` of model/function.hpp."""

    values: list[Node]
    derivative: list[Node]
    pattern: _core.Function

    def copy(self) -> "_Function":
        return replace(self, pattern=self.pattern._replace())


@lru_cache(maxsize=64)
def compile_system(system: System, estimated: tuple[str, ...] | None) -> CompiledSystem:
    """`estimated` names the free parameters, or is None if only CVODES is used."""
    static = (*system.parameters, *system.constants, *system.conditions)
    functions = {"outputs": _differentiate(system, system.outputs)}
    if system.rhs:
        # The right-hand side runs most often: it divides once by each denominator, and takes plain
        # products unless a power or a function is involved.
        rhs = g.rebuild(system.rhs, _multiply_by_reciprocal)
        functions["rhs"] = _differentiate(system, rhs, strong_from=g.TRANSCENDENTAL)
        functions["start"] = _differentiate(system, system.starts)
    if system.roots:
        functions["roots"] = _differentiate(system, system.roots, by_time=True)
    for k, reset in enumerate(system.resets):
        functions[f"reset{k}"] = _differentiate(system, reset, by_time=True)
    for k, event in enumerate(system.events):
        functions[f"event{k}"] = _differentiate(system, [*event.values, event.delay], by_time=True)
    moving = set(g.names_in(system.dynamics))
    columns = [name for name in estimated or () if name in moving]
    size = len(system.rhs) * (1 + len(columns))
    in_lanes = estimated is not None and 0 < size <= _LARGEST_FOR_LANES
    if in_lanes:
        functions["lane_rhs"] = _with_sensitivities(system, functions["rhs"], columns)
        functions["one_lane_rhs"] = functions["lane_rhs"].copy()
    if estimated is not None and 0 < len(system.rhs) <= _LARGEST_FOR_RADAU:
        functions["stage_rhs"] = functions["rhs"].copy()
    derived = _static_parts([n for f in functions.values() for n in f.derivative], static)

    names = (*static, *system.scheduled, *system.sides, *(n.name for n in derived.values()))
    scalar = Frame(_positions(system.states), _positions(system.covariates), _positions(names))
    in_vectors = replace(scalar, fuse=True, vector_math=True, lanes=_core.LANES)
    components = [_component(x, c) for x in system.states for c in (None, *columns)]
    frames = {
        "outputs": [replace(scalar, lanes=_core.LANES, shared_slots=True)] * 2,
        "rhs": [replace(scalar, fuse=True)] * 2,
        "stage_rhs": [replace(in_vectors, shared_slots=True)] * 2,
        "lane_rhs": [in_vectors, replace(in_vectors, states=_positions(components))],
    }
    frames["one_lane_rhs"] = [replace(frame, lanes=1) for frame in frames["lane_rhs"]]

    module = Module(vector_functions())
    prepare = module.add_kernel(list(derived), scalar) if derived else ""
    kernels = {
        role: [
            module.add_kernel(g.replace(nodes, derived), frame)
            for nodes, frame in zip(
                (function.values, function.derivative), frames.get(role, [scalar] * 2), strict=True
            )
        ]
        for role, function in functions.items()
    }
    forcing = forcing_enclosures(system.rhs, system.states, system.parameters)
    markers = layer_markers(system.rhs, system.roots, system.states)
    over_time = replace(scalar, covariates={UNTIL.name: 0})
    single = {
        role: module.add_kernel(g.replace(nodes, derived), over_time)
        for role, nodes in (
            ("forcing", forcing),
            ("markers", markers),
            ("gross_rates", gross_rates(system.rhs)),
            ("triggers", [node for e in system.events for node in (e.condition, e.priority)]),
        )
        if nodes
    }
    code = MachineCode(str(module))
    for role, function in functions.items():
        function.pattern.value, function.pattern.derivative = map(code.address, kernels[role])
    core = _core.System(
        states=len(system.states),
        slots=len(names),
        conditions_at=len(static) - len(system.conditions),
        sides_at=len(static) + len(system.scheduled),
        derived_at=len(names) - len(derived),
        prepare=code.address(prepare) if prepare else 0,
        forcing=code.address(single["forcing"]) if forcing else 0,
        forcing_terms=len(forcing) // 2,
        markers=code.address(single["markers"]) if markers else 0,
        marker_count=len(markers),
        gross_rates=code.address(single["gross_rates"]) if system.rhs else 0,
        may_run_empty=bool(fractional_powers(system.rhs, system.states)),
        timed=list(map(system.is_timed, system.roots)),
        resets=[functions[f"reset{k}"].pattern for k in range(len(system.resets))],
        floors=[k in system.floors for k in range(len(system.roots))],
        triggers=code.address(single["triggers"]) if system.events else 0,
        events=[
            _core.Event(
                targets=[scalar.states[name] for name in event.targets],
                values=functions[f"event{k}"].pattern,
                adds=event.adds,
                at_start=event.at_start,
                persistent=event.persistent,
                values_at_trigger=event.values_at_trigger,
            )
            for k, event in enumerate(system.events)
        ],
        lookbacks=[
            _core.Lookback(
                covariate=scalar.covariates[time],
                source=scalar.states[source],
                target=scalar.states[target],
            )
            for time, source, target in system.lookbacks
        ],
        **{role: f.pattern for role, f in functions.items() if not role[-1].isdigit()},
    )
    return CompiledSystem(dict(scalar.slots), in_lanes, core, code)


def _positions(names: Sequence[str]) -> dict[str, int]:
    return {name: index for index, name in enumerate(names)}


def _multiply_by_reciprocal(node: Node) -> Node:
    return g.mul(node.args[0], g.div(ONE, node.args[1])) if node.op == "div" else node


def _differentiate(
    system: System, values: Sequence[Node], *, by_time: bool = False, strong_from: int = g.RATIONAL
) -> _Function:
    states, parameters = _positions(system.states), _positions(system.parameters)
    names = [*states, *parameters, *(["t"] if by_time else [])]
    rows = partials(values, names, strong_from=strong_from)

    def nonzeros(positions: dict[str, int]) -> list[tuple[int, int, Node]]:
        return [
            (row, positions[name], node)
            for row, found in enumerate(rows)
            for name, node in found.items()
            if name in positions
        ]

    by_state, by_parameter = nonzeros(states), nonzeros(parameters)
    limit = g.const(_core.STEEPEST)
    capped = [g.apply("cap", n, limit) if n.kind >= strong_from else n for _, _, n in by_state]
    row_start = [0]
    for found in rows:
        row_start.append(row_start[-1] + sum(name in states for name in found))
    return _Function(
        values=list(values),
        derivative=[
            *values,
            *capped,
            *(node for _, _, node in by_parameter),
            *(found.get("t", ZERO) for found in rows if by_time),
        ],
        pattern=_core.Function(
            size=len(values),
            row_start=row_start,
            state=[column for _, column, _ in by_state],
            parameter_row=[row for row, _, _ in by_parameter],
            parameter=[column for _, column, _ in by_parameter],
            by_time=by_time,
        ),
    )


def _component(state: str, parameter: str | None) -> str:
    return state if parameter is None else f"{state}#{parameter}"


def _with_sensitivities(system: System, rhs: _Function, columns: Sequence[str]) -> _Function:
    """The right-hand side with the chain rule written out: for a small model that beats a loop."""
    pattern, entries = rhs.pattern, rhs.derivative[len(rhs.values) :]
    places = zip(pattern.parameter_row, pattern.parameter, strict=True)
    direct = dict(zip(places, entries[len(pattern.state) :], strict=True))
    row_start, states, results = pattern.row_start, pattern.state, []
    for row, value in enumerate(rhs.values):
        results.append(value)
        for name in columns:
            total = direct.get((row, system.parameters.index(name)), ZERO)
            for e in range(row_start[row], row_start[row + 1]):
                sensitivity = g.symbol(_component(system.states[states[e]], name))
                total = g.add(total, g.mul(entries[e], sensitivity))
            results.append(total)
    return _Function(rhs.values, results, pattern._replace())


def _static_parts(roots: Sequence[Node], static_names: Sequence[str]) -> dict[Node, Node]:
    """The largest subexpressions that stay the same through a run, each with a slot's symbol."""
    static = set(map(g.symbol, static_names))
    used: list[Node] = []
    for node in g.in_order(roots):
        if node.op != "symbol" and static.issuperset(node.args):
            static.add(node)
        else:
            used += node.args
    parts = dict.fromkeys(node for node in (*used, *roots) if node.args and node in static)
    return {node: g.symbol(f"derived#{k}") for k, node in enumerate(parts)}
