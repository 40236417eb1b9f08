"""Writes graphs as LLVM functions with the signature of `Kernel` in model/function.hpp."""

import struct
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from pyident.language import graph as g
from pyident.language.graph import Node

# LLVM's time grows faster than linearly with a function's length, so a long kernel is split.
_OPERATIONS_PER_FUNCTION = 400
# A thread may have only 2 MB of stack, so more values than this pass between pieces on the heap.
_MOST_ON_STACK = 32_768
_LARGEST_UNROLLED_POWER = 16

_ARGUMENTS = "ptr %time, ptr %states, i64 %stride, ptr %covariates, ptr %slots, ptr %out"
_INSTRUCTIONS = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}


@dataclass(frozen=True)
class Frame:
    """Where a kernel finds its symbols, and how many lanes it computes at once."""

    states: Mapping[str, int]
    covariates: Mapping[str, int]
    slots: Mapping[str, int]
    lanes: int = 1
    shared_slots: bool = False
    fuse: bool = False  # a·b + c may be rounded once
    vector_math: bool = False  # a function may be off by 4 in the last place


class Module:
    """The text of one LLVM module.

    `vector_functions` gives, for a function of the C library, a vector version and its width.
    """

    def __init__(self, vector_functions: Mapping[str, tuple[str, int]]) -> None:
        self._vector_functions = vector_functions
        self._parts: dict[str, str] = {}

    def __str__(self) -> str:
        # Without the width, LLVM would split 512-bit vectors on CPUs that have them.
        attributes = 'attributes #0 = { nounwind noinline "min-legal-vector-width"="512" }'
        return "\n".join([*self._parts.values(), attributes])

    def add_kernel(self, results: Sequence[Node], frame: Frame) -> str:
        """Add a kernel that stores the results in order, and return its name."""
        name = f"kernel{len(self._parts)}"
        places = defaultdict(list)
        for index, node in enumerate(results):
            places[node].append(index)
        work = [node for node in g.in_order(results) if node.args or node in places]
        size = _OPERATIONS_PER_FUNCTION
        pieces = [work[first : first + size] for first in range(0, len(work), size)] or [[]]
        piece_of = {node: k for k, piece in enumerate(pieces) for node in piece}
        carried = [a for n in work for a in n.args if a.args and piece_of[a] != piece_of[n]]
        scratch = {node: index for index, node in enumerate(dict.fromkeys(carried))}

        # LLVM could choose these itself, but need not choose alike for every number of lanes.
        uses = Counter([*results, *scratch, *(a for node in work for a in node.args)])
        products = {n for n in work if frame.fuse and n.op == "mul" and uses[n] == 1}

        bodies = []
        for piece in pieces:
            writer = _Writer(self, frame, scratch, products)
            for node in piece:
                writer.compute(node, places.get(node, ()))
            bodies.append(writer.lines)
        if len(bodies) > 1:
            arguments = f"{_ARGUMENTS}, ptr %scratch"
            for k, body in enumerate(bodies):
                self._define(f"{name}.{k}", arguments, body)
            calls = [f"call void @{name}.{k}({arguments})" for k in range(len(bodies))]
            bodies = [
                self._with_scratch(calls, len(scratch) * frame.lanes, len(results) * frame.lanes)
            ]
        self._define(name, _ARGUMENTS, bodies[0])
        return name

    def math_function(self, name: str, count: int, frame: Frame) -> str:
        """Declare a function of the C library, or one that calls it for each part of the lanes."""
        lanes, vector = frame.lanes, _type(frame.lanes)
        if name in ("sqrt", "fabs", "fmuladd"):
            name = f"llvm.{name}.{'f64' if lanes == 1 else f'v{lanes}f64'}"
            self._parts[name] = f"declare {vector} @{name}({', '.join([vector] * count)})"
            return name
        width = 1
        if frame.vector_math:
            name, width = self._vector_functions.get(name, (name, 1))
        part = _type(width)
        self._parts[name] = f"declare {part} @{name}({', '.join([part] * count)}) nounwind"
        if width == lanes:
            return name
        arguments = ", ".join(f"{vector} %x{k}" for k in range(count))
        if width > lanes:
            lines = [line for k in range(count) for line in _splat(f"%x{k}", width)]
            operands = ", ".join(f"{part} %x{k}.all" for k in range(count))
            lines += [
                f"%y = call {part} @{name}({operands})",
                f"%r = extractelement {part} %y, i64 0",
            ]
            self._define(f"{name}.one", arguments, lines, vector, "%r")
            return f"{name}.one"
        extract, insert = "extractelement {}", "insertelement {}"
        if width > 1:
            extract = f"call {part} @llvm.vector.extract.v{width}f64.v{lanes}f64({{}})"
            insert = f"call {vector} @llvm.vector.insert.v{lanes}f64.v{width}f64({{}})"
        result, lines = "undef", []
        for lane in range(0, lanes, width):
            for k in range(count):
                lines.append(f"%x{k}.{lane} = " + extract.format(f"{vector} %x{k}, i64 {lane}"))
            operands = ", ".join(f"{part} %x{k}.{lane}" for k in range(count))
            lines.append(f"%y{lane} = call {part} @{name}({operands})")
            operands = f"{vector} {result}, {part} %y{lane}, i64 {lane}"
            lines.append(f"%r{lane} = {insert.format(operands)}")
            result = f"%r{lane}"
        self._define(f"{name}.lanes", arguments, lines, vector, result)
        return f"{name}.lanes"

    def _with_scratch(self, lines: list[str], size: int, results: int) -> list[str]:
        """Without the memory, every byte of the results is set, which makes them NaN."""
        if size <= _MOST_ON_STACK:
            return [f"%scratch = alloca double, i64 {size}", *lines]
        self._parts["heap"] = "declare ptr @malloc(i64)\ndeclare void @free(ptr)"
        self._parts["memset"] = "declare ptr @memset(ptr, i32, i64)"
        allocate = [
            f"%scratch = call ptr @malloc(i64 {8 * size})",
            "%is_null = icmp eq ptr %scratch, null",
            "br i1 %is_null, label %failed, label %allocated",
            "failed:",
            f"%filled = call ptr @memset(ptr %out, i32 255, i64 {8 * results})",
            "ret void",
            "allocated:",
        ]
        return [*allocate, *lines, "call void @free(ptr %scratch)"]

    def _define(
        self, name: str, arguments: str, lines: list[str], kind: str = "void", result: str = ""
    ) -> None:
        head = f"define {kind} @{name}({arguments.replace('ptr %', 'ptr noalias %')}) #0 {{"
        self._parts[name] = "\n".join([head, *lines, f"ret {kind} {result}", "}"])


def _type(lanes: int, element: str = "double") -> str:
    return element if lanes == 1 else f"<{lanes} x {element}>"


def _splat(register: str, lanes: int) -> list[str]:
    """The lines that copy a number to each lane of `register`.all."""
    vector, mask = _type(lanes), f"{_type(lanes, 'i32')} zeroinitializer"
    return [
        f"{register}.first = insertelement {vector} undef, double {register}, i32 0",
        f"{register}.all = shufflevector {vector} {register}.first, {vector} undef, {mask}",
    ]


class _Writer:
    """The instructions of one function. Its `products` may be fused with their only use."""

    def __init__(
        self, module: Module, frame: Frame, scratch: Mapping[Node, int], products: Collection[Node]
    ) -> None:
        self.module, self.frame, self.scratch, self.products = module, frame, scratch, products
        self.type = _type(frame.lanes)
        self.lines: list[str] = []
        self.registers: dict[Node, str] = {}

    def compute(self, node: Node, places: Sequence[int]) -> None:
        if node.args:
            self.registers[node] = self.operation(node, [self.operand(a) for a in node.args])
        targets = [("%out", index) for index in places]
        if node in self.scratch:
            targets.append(("%scratch", self.scratch[node]))
        for base, index in targets:
            value, address = self.operand(node), self.address(base, index * self.frame.lanes)
            self.lines.append(f"store {self.type} {value}, ptr {address}, align 8")

    def emit(self, instruction: str) -> str:
        register = f"%v{len(self.lines)}"
        self.lines.append(f"{register} = {instruction}")
        return register

    def address(self, base: str, offset: int | str) -> str:
        return self.emit(f"getelementptr double, ptr {base}, i64 {offset}")

    def load(self, base: str, offset: int | str, kind: str = "") -> str:
        return self.emit(f"load {kind or self.type}, ptr {self.address(base, offset)}, align 8")

    def number(self, value: float) -> str:
        bits = "0x" + struct.pack(">d", value).hex()
        return bits if self.frame.lanes == 1 else f"splat (double {bits})"

    def operand(self, node: Node) -> str:
        if node not in self.registers:
            self.registers[node] = self.fetch(node)
        return self.registers[node]

    def fetch(self, node: Node) -> str:
        frame, name = self.frame, node.name
        if node.op == "const":
            return self.number(node.value)
        if node.args:
            return self.load("%scratch", self.scratch[node] * frame.lanes)
        if name == "t":
            return self.load("%time", 0)
        if name in frame.states:
            return self.load("%states", self.emit(f"mul i64 %stride, {frame.states[name]}"))
        if name in frame.covariates:
            return self.load("%covariates", frame.covariates[name] * frame.lanes)
        if not frame.shared_slots:
            return self.load("%slots", frame.slots[name] * frame.lanes)
        value = self.load("%slots", frame.slots[name], "double")
        self.lines += _splat(value, frame.lanes)
        return f"{value}.all"

    def arithmetic(self, op: str, a: str, b: str) -> str:
        return self.emit(f"{_INSTRUCTIONS[op]} {self.type} {a}, {b}")

    def fused(self, node: Node, args: list[str]) -> str:
        """A sum or a difference of which one term is in `products`."""
        k = 0 if node.args[0] in self.products else 1
        operands = [*map(self.operand, node.args[k].args), args[1 - k]]
        if node.op == "sub":
            negated = 0 if k else 2
            operands[negated] = self.emit(f"fneg {self.type} {operands[negated]}")
        return self.call("fmuladd", operands)

    def choose(self, predicate: str, a: str, b: str, if_true: str, if_false: str) -> str:
        test = self.emit(f"fcmp {predicate} {self.type} {a}, {b}")
        flags = _type(self.frame.lanes, "i1")
        return self.emit(f"select {flags} {test}, {self.type} {if_true}, {self.type} {if_false}")

    def operation(self, node: Node, args: list[str]) -> str:
        a, b = args[0], args[-1]
        zero, one = self.number(0), self.number(1)
        match node.op:
            case "add" | "sub" if any(arg in self.products for arg in node.args):
                return self.fused(node, args)
            case "add" | "sub" | "mul" | "div":
                return self.arithmetic(node.op, a, b)
            case "neg":
                return self.emit(f"fneg {self.type} {a}")
            case "strong_mul":
                product = self.choose("oeq", a, zero, zero, self.arithmetic("mul", a, b))
                return self.choose("oeq", b, zero, zero, product)
            case "cap":
                floor = self.number(-node.args[1].value)
                return self.choose("olt", a, floor, floor, self.choose("ogt", a, b, b, a))
            case "gt" | "eq":
                holds = self.choose(f"o{node.op}", a, b, one, zero)
                return self.choose("uno", a, b, self.number(float("nan")), holds)
            case "where":
                return self.choose("uno", a, a, a, self.choose("oeq", a, zero, b, args[1]))
            case "pow" if node.args[1].value % 0.5 == 0:
                if abs(node.args[1].value) <= _LARGEST_UNROLLED_POWER:
                    return self.power(a, node.args[1].value)
        return self.call(node.op, args)

    def call(self, function: str, args: list[str]) -> str:
        name = self.module.math_function(function, len(args), self.frame)
        return self.emit(f"call {self.type} @{name}({', '.join(f'{self.type} {a}' for a in args)})")

    def power(self, base: str, exponent: float) -> str:
        """For a multiple of one half."""
        if exponent < 0:
            return self.arithmetic("div", self.number(1), self.power(base, -exponent))
        if exponent <= 1:
            return base if exponent == 1 else self.call("sqrt", [base])
        if rest := exponent % 1 or exponent % 2:
            return self.arithmetic("mul", self.power(base, exponent - rest), self.power(base, rest))
        half = self.power(base, exponent / 2)
        return self.arithmetic("mul", half, half)
