"""Machine code for this CPU, made in the process. Nothing is written to disk."""

import ctypes
import os
import threading
import weakref
from functools import cache

import llvmlite.binding as llvm

from pyident import _core
from pyident.errors import PyidentError

# What LLVM may use under each cap, beyond x86-64. numerics/instruction_set.cpp reads it too.
_CAP = os.environ.get("PYIDENT_INSTRUCTION_SET", "")
_CAPPED_FEATURES = {"avx512": None, "avx2": ("avx", "avx2", "fma"), "baseline": ()}

_compiling = threading.RLock()
# A child process must not inherit LLVM in the middle of another thread's work.
os.register_at_fork(
    before=_compiling.acquire, after_in_parent=_compiling.release, after_in_child=_compiling.release
)
# Engines that are no longer used. Freeing one takes LLVM's own lock, so it waits for `_compiling`,
# which a finaliser must not take: it can run in any thread, under any other lock.
_retired: list[llvm.ExecutionEngine] = []


def _target() -> tuple[str, llvm.FeatureMap]:
    """The CPU and the features to compile for."""
    if _CAP and _CAP not in _CAPPED_FEATURES:
        raise PyidentError(
            f"PYIDENT_INSTRUCTION_SET is {_CAP!r}. Unset it, or choose one of: "
            f"{', '.join(_CAPPED_FEATURES)}."
        )
    with _compiling:
        cpu, features = llvm.get_host_cpu_name(), llvm.get_host_cpu_features()
    if (allowed := _CAPPED_FEATURES.get(_CAP)) is None or not _core.INSTRUCTION_SET:
        return cpu, features
    return "x86-64", llvm.FeatureMap({name: features[name] for name in allowed})


@cache
def vector_functions() -> dict[str, tuple[str, int]]:
    """The symbols and widths of the functions in glibc's libmvec that suit this CPU, if any."""
    _, features = _target()
    if not features.get("avx2"):
        return {}
    try:
        library = ctypes.CDLL("libmvec.so.1")
    except OSError:
        return {}
    prefix, width = ("_ZGVeN8", 8) if features.get("avx512f") else ("_ZGVdN4", 4)
    found = {}
    for name in ("exp", "log", "pow", "sin", "cos"):
        symbol = f"{prefix}{'vv' if name == 'pow' else 'v'}_{name}"
        with _compiling:
            llvm.add_symbol(symbol, ctypes.cast(library[symbol], ctypes.c_void_p).value)
        found[name] = symbol, width
    return found


class MachineCode:
    """Its addresses are valid as long as it lives."""

    def __init__(self, text: str) -> None:
        with _compiling:
            while _retired:
                _retired.pop().close()
            llvm.initialize_native_target()
            llvm.initialize_native_asmprinter()
            cpu, features = _target()
            machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
                cpu=cpu, features=features.flatten(), opt=1, jit=True
            )
            # The graph has no repeated subexpressions, so no optimisation pass would pay.
            self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(text), machine)
            weakref.finalize(self, _retired.append, self._engine)
            self._engine.finalize_object()

    def address(self, name: str) -> int:
        with _compiling:
            return int(self._engine.get_function_address(name))
