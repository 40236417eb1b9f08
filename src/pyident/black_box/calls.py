"""Models that can only be called.

In the graph, each output is one opaque node over the function's arguments, so that everything
that asks what an output depends on gets the right answer, and sees an algebraic model. Only for
the core do those nodes become states, which it fills by calling the function.
"""

import hashlib
import inspect
import os
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any
from weakref import WeakSet

import numpy as np

from pyident import _core
from pyident._core import functions
from pyident.arrays import Floats
from pyident.black_box.c_function import CFunction
from pyident.caching import cached_property
from pyident.compiler.kernels import CompiledSystem
from pyident.compiler.system import System
from pyident.errors import ModelError, PyidentError
from pyident.language import graph as g
from pyident.language.equations import Equations
from pyident.language.signatures import Arguments, by_output, check_names, filled, flat, label_of
from pyident.language.statements import Equation

_locks: WeakSet[functions.Lock] = WeakSet()


def _free_locks() -> None:
    """The thread that held a lock does not exist in a forked child."""
    for lock in _locks:
        lock.renew()


os.register_at_fork(after_in_child=_free_locks)


@dataclass(frozen=True)
class BlackBox:
    """The first of the arguments is an array over the rows, and the others are numbers."""

    function: Callable[..., Any] | CFunction
    arguments: Arguments
    outputs: tuple[str, ...]
    thread_safe: bool

    def __reduce__(self) -> tuple[Any, ...]:
        return BlackBox, (self.function, self.arguments, self.outputs, self.thread_safe)

    @cached_property
    def label(self) -> str:
        return label_of(self.function)

    @cached_property
    def predictors(self) -> list[str]:
        return flat(self.arguments[:1])

    @cached_property
    def others(self) -> list[str]:
        return flat(self.arguments[1:])

    @cached_property
    def lock(self) -> functions.Lock | None:
        if self.thread_safe:
            return None
        _locks.add(lock := functions.Lock())
        return lock

    def call(self, rows: int, predictors: Floats, others: Floats) -> Floats:
        """For the core, from integrate/called_model.hpp."""
        assert callable(self.function)
        values = dict(zip(self.others, others, strict=True))
        values |= zip(self.predictors, predictors.reshape(-1, rows), strict=True)
        # A search visits points where the model overflows, and rejects them without a word.
        with np.errstate(all="ignore"):
            found = self.function(*filled(self.arguments, values))
        result = np.array(by_output(found, self.outputs, rows, self.label))
        if result.dtype.kind not in "fiub":
            raise ModelError(f"{self.label} must return real numbers, not {result.dtype} ones.")
        return result.astype(float)

    def report(self, code: int) -> None:
        """For the core, when a C function has asked to stop."""
        raise ModelError(
            f"{self.label} stopped with the error code {code}, when called with "
            f"{len(self.predictors)} predictor(s), {len(self.others)} value(s) and "
            f"{len(self.outputs)} output(s). To reject one point instead, return a positive code."
        )


@dataclass(frozen=True, eq=False)
class BlackBoxEquations(Equations):
    """Its text only describes it."""

    box: BlackBox
    operation: str

    def __reduce__(self) -> tuple[Any, ...]:
        return black_box_equations, (self.box, self.operation)


def black_box_equations(box: BlackBox, operation: str = "") -> BlackBoxEquations:
    check_names(box.arguments, box.outputs, predictors=1)
    box.lock  # noqa: B018 (made now, before two threads can each make their own)
    operation = operation or f"call {box.label} {_digest(box.function)}"
    names = flat(box.arguments)
    symbols = list(map(g.symbol, names))
    values = {y: g.apply(operation, g.const(k), *symbols) for k, y in enumerate(box.outputs)}
    text = f"{', '.join(box.outputs)} = {box.label}({', '.join(names)})"
    lines = tuple(Equation("definition", y, node, 1, text) for y, node in values.items())
    return BlackBoxEquations(text, lines, (), values, {}, {}, (), box, operation)


def _digest(function: Any) -> str:
    """Of as much of the code as can be seen, so that a checkpoint notices when it is edited."""
    code = b""
    with suppress(OSError, TypeError):
        if isinstance(function, CFunction):
            code = function.code()
        else:
            inner = getattr(function, "func", function)
            code = inspect.getsource(inner if inspect.isroutine(inner) else type(inner)).encode()
    return hashlib.sha256(code).hexdigest()


def box_of(equations: Equations) -> BlackBox | None:
    return equations.box if isinstance(equations, BlackBoxEquations) else None


def with_calls_as_states(system: System, equations: Equations, noisy: Collection[str]) -> System:
    """A black box's states have no right-hand side, and their starts say what they depend on."""
    if not isinstance(equations, BlackBoxEquations):
        return system
    box = equations.box
    if noisy:
        raise PyidentError(
            "input_noise needs exact derivatives by the inputs, which a black box cannot give. "
            "Write the model as text, or trace it with Model.from_function or Model.from_ode."
        )
    if not (calls := g.nodes_of(equations.operation, system.outputs)):
        return system
    states = {node: g.symbol(box.outputs[int(node.args[0].value)]) for node in calls}
    return replace(
        system,
        states=box.outputs,
        starts=(calls[0],) * len(box.outputs),
        outputs=tuple(g.replace(system.outputs, states)),
    )


def callable_system(system: System, compiled: CompiledSystem, box: BlackBox | None) -> _core.System:
    """The compiled system, with its black box if it has one. The result only borrows the box."""
    if box is None or not system.states:
        return compiled.core
    sources = {name: -1 - slot for name, slot in compiled.slots.items()}
    sources |= {name: k for k, name in enumerate(("t", *system.covariates))}
    arguments = [sources[node.name] for node in system.starts[0].args[1:]]
    predictors, others = arguments[: len(box.predictors)], arguments[len(box.predictors) :]
    pointers = box.function.pointers if isinstance(box.function, CFunction) else (0, 0)
    return functions.with_black_box(compiled.core, box, *pointers, box.lock, predictors, others)
