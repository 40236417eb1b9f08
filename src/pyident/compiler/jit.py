"""Machine code for this CPU, made in the process. Nothing is written to disk."""

import os
import threading

import llvmlite.binding as llvm

_compiling = threading.RLock()
# A child process must not inherit LLVM in the middle of another thread's work.
os.register_at_fork(
    before=_compiling.acquire, after_in_parent=_compiling.release, after_in_child=_compiling.release
)


class MachineCode:
    """Its addresses are valid as long as it lives."""

    def __init__(self, text: str) -> None:
        with _compiling:
            llvm.initialize_native_target()
            llvm.initialize_native_asmprinter()
            machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
                cpu=llvm.get_host_cpu_name(),
                features=llvm.get_host_cpu_features().flatten(),
                opt=1,
                jit=True,
            )
            # The graph has no repeated subexpressions, so no optimisation pass would pay.
            self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(text), machine)
            self._engine.finalize_object()

    def address(self, name: str) -> int:
        with _compiling:
            return int(self._engine.get_function_address(name))
