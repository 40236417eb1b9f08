"""The memory of the generated code."""

import ctypes

import numpy as np
from llvmlite.binding import ExecutionEngine

from pyident.compiler import codegen, jit
from pyident.language import graph as g


def test_an_engine_is_freed_only_under_the_lock_that_a_fork_waits_for(monkeypatch):
    dispose, locked = ExecutionEngine._dispose, []

    def watched(engine):
        locked.append(jit._compiling._is_owned())
        dispose(engine)

    monkeypatch.setattr(ExecutionEngine, "_dispose", watched)
    for _ in range(3):
        jit.MachineCode("define void @f() { ret void }")
    assert len(locked) >= 2
    assert all(locked)


def test_a_kernel_that_gets_no_memory_gives_nan(monkeypatch):
    monkeypatch.setattr(codegen, "_MOST_ON_STACK", 0)
    monkeypatch.setattr(codegen, "_OPERATIONS_PER_FUNCTION", 1)
    module, square = codegen.Module({}), g.mul(g.TIME, g.TIME)
    name = module.add_kernel([square, g.add(square, g.TIME)], codegen.Frame({}, {}, {}))
    found = []
    for text in (str(module), str(module).replace("@malloc(i64 8)", f"@malloc(i64 {2**62})")):
        code, time, out = jit.MachineCode(text), np.array([3.0]), np.zeros(2)
        kernel = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 6)(code.address(name))
        kernel(time.ctypes.data, None, 0, None, None, out.ctypes.data)
        found.append(out)
    np.testing.assert_array_equal(found, [[9, 12], [np.nan, np.nan]])
