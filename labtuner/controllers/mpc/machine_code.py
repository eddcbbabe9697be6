"""Turns CasADi expressions, and loops around them, into SIMD machine code with LLVM. No C compiler is needed.

Each value is a vector with one lane for each problem. Lanes are independent, and no operation is fused or
reordered, so a lane's answer depends neither on its neighbours nor on its position.
"""

import ctypes
import math
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import lru_cache
from typing import Any

import casadi
from llvmlite import ir

from labtuner.controllers.mpc.simd_blocks import Blocks, lanes_for
from labtuner.records import Array

Values = list[Any]

_DOUBLE, _INDEX, _LANE = ir.DoubleType(), ir.IntType(64), ir.IntType(32)
_OPERATIONS = {getattr(casadi, name): name[3:].lower() for name in dir(casadi) if name.startswith("OP_")}
_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_COMPARISONS = {"lt": "<", "le": "<=", "eq": "==", "ne": "!="}
_INTRINSICS = {"sqrt", "fabs", "copysign"}
_FROM_C_LIBRARY = {"log", "log1p", "expm1", "pow", "fmod", "floor", "ceil", "erf", "hypot", "atan2"} | {
    f"{inverse}{name}{hyperbolic}"
    for name in ("sin", "cos", "tan")
    for inverse in ("", "a")
    for hyperbolic in ("", "h")
}
MOST_INSTRUCTIONS = 20_000
"""A longer function is not worth compiling: that takes about a second for every 5,000."""
# A judgement: a function with more instructions is compiled once and called, to keep compiling quick.
_LONGEST_INLINE = 400
# A call to the C library serves one lane, and takes about as long as so many operations on all of them.
_COST_OF_CALL = 150
# The range of x in which exp(x) is a normal, finite double.
_LEAST_EXPONENT, _GREATEST_EXPONENT = -708, 709
# LLVM's context is shared by all threads.
_COMPILING = threading.Lock()


class CannotCompile(Exception):
    """LLVM does not work on this computer, or has no code for an operation."""


class Program:
    """A function of whole numbers and of arrays [rows, lanes], written by calling these methods in order."""

    def __init__(self, counts: int, arrays: int, lanes: int) -> None:
        self._lanes, self._vector = lanes, ir.VectorType(_DOUBLE, lanes)
        self._module = ir.Module()
        signature = ir.FunctionType(ir.VoidType(), [_INDEX] * counts + [_DOUBLE.as_pointer()] * arrays)
        function = ir.Function(self._module, signature, "run")
        self.counts, self.arrays = function.args[:counts], function.args[counts:]
        for array in self.arrays:
            array.add_attribute("noalias")
        self._entry = ir.IRBuilder(function.append_basic_block())
        self._subroutines: dict[int, Any] = {}
        self._body = function.append_basic_block()
        self._code = ir.IRBuilder(self._body)

    def constants(self, *numbers: float) -> Values:
        """One value for each number, the same in every lane."""
        return [self._splat(number) for number in numbers]

    def index(self, first: Any, stride: Any, offset: Any) -> Any:
        """The whole number first × stride + offset."""
        first, stride, offset = (_INDEX(n) if isinstance(n, int) else n for n in (first, stride, offset))
        return self._code.add(self._code.mul(first, stride), offset)

    def whole_numbers(self, array: Any, position: Any, size: int) -> Values:
        """A record in an array of int64 without lanes, for use as indices and counts."""
        numbers = self._code.bitcast(array, _INDEX.as_pointer())
        return [
            self._code.load(self._code.gep(numbers, [self.index(position, size, n)])) for n in range(size)
        ]

    def at_most_one(self, count: Any) -> Any:
        """1 if the count is above 0, else 0. A loop over it is an `if`."""
        return self._code.zext(self._code.icmp_signed(">", count, _INDEX(0)), _INDEX)

    def as_value(self, index: Any) -> Any:
        """A whole number as a value in every lane."""
        return self._broadcast(self._code.sitofp(index, _DOUBLE))

    def where_equal(self, left: Any, right: Any, then: Values, otherwise: Values) -> Values:
        """In each lane: `then` if left equals right, else `otherwise`."""
        equal = self._code.fcmp_ordered("==", left, right)
        return [self._code.select(equal, *pair) for pair in zip(then, otherwise, strict=True)]

    def variable(self, values: Values) -> Values:
        """Slots that start with these values, and are read and changed with `get` and `set`."""
        slots = [self._entry.alloca(self._vector) for _ in values]
        self.set(slots, values)
        return slots

    def get(self, slots: Values) -> Values:
        return [self._code.load(slot, align=8) for slot in slots]

    def set(self, slots: Values, values: Values) -> None:
        for slot, value in zip(slots, values, strict=True):
            self._code.store(value, slot, align=8)

    def record(self, array: Any, position: Any, size: int) -> Values:
        """The slots of the record at `position`, in an array of records of `size` rows."""
        rows = self._code.bitcast(array, self._vector.as_pointer())
        return [self._code.gep(rows, [self.index(position, size, row)]) for row in range(size)]

    def shared(self, array: Any, position: Any, size: int) -> Values:
        """The values of a record in an array without lanes, the same for every lane."""
        places = [self._code.gep(array, [self.index(position, size, row)]) for row in range(size)]
        return [self._broadcast(self._code.load(place)) for place in places]

    def where_less(self, left: Any, right: Any, then: Values, otherwise: Values) -> Values:
        """In each lane: `then` if left is less than right, else `otherwise`."""
        less = self._code.fcmp_ordered("<", left, right)
        return [self._code.select(less, *pair) for pair in zip(then, otherwise, strict=True)]

    @contextmanager
    def loop(self, count: Any) -> Iterator[Any]:
        """What is written inside the block runs `count` times. It yields the index, from 0."""
        code, count = self._code, _INDEX(count) if isinstance(count, int) else count
        before = code.block
        test, body, after = (code.append_basic_block() for _ in range(3))
        code.branch(test)
        code.position_at_end(test)
        index = code.phi(_INDEX)
        index.add_incoming(_INDEX(0), before)
        code.cbranch(code.icmp_signed("<", index, count), body, after)
        code.position_at_end(body)
        yield index
        index.add_incoming(code.add(index, _INDEX(1)), code.block)
        code.branch(test)
        code.position_at_end(after)

    def call(self, function: casadi.Function, *arguments: Values) -> list[Values]:
        """The results of an SX function with dense arguments and results. A long one is written once."""
        if function.n_instructions() <= _LONGEST_INLINE:
            return self._write_out(function, arguments)
        sizes = [*map(len, arguments), *(function.nnz_out(index) for index in range(function.n_out()))]
        if id(function) not in self._subroutines:
            signature = ir.FunctionType(ir.VoidType(), [self._vector.as_pointer()] * len(sizes))
            subroutine = ir.Function(self._module, signature, f"part_{len(self._subroutines)}")
            self._subroutines[id(function)] = subroutine
            outer = self._entry, self._code
            self._entry, self._code = (ir.IRBuilder(subroutine.append_basic_block()) for _ in range(2))
            body = self._code.block
            slots = [
                self.record(*place) for place in zip(subroutine.args, [0] * len(sizes), sizes, strict=True)
            ]
            results = self._write_out(function, [self.get(each) for each in slots[: len(arguments)]])
            for target, values in zip(slots[len(arguments) :], results, strict=True):
                self.set(target, values)
            self._code.ret_void()
            self._entry.branch(body)
            self._entry, self._code = outer
        places = [self._entry.alloca(self._vector, max(size, 1)) for size in sizes]
        slots = [self.record(place, 0, size) for place, size in zip(places, sizes, strict=True)]
        for target, values in zip(slots, arguments, strict=False):
            self.set(target, values)
        self._code.call(self._subroutines[id(function)], places)
        return [self.get(each) for each in slots[len(arguments) :]]

    def _write_out(self, function: casadi.Function, arguments: Sequence[Values]) -> list[Values]:
        results = [[self._splat(0)] * function.nnz_out(index) for index in range(function.n_out())]
        work: dict[int, Any] = {}
        for step in range(function.n_instructions()):
            name = _OPERATIONS[function.instruction_id(step)]
            reads, writes = function.instruction_input(step), function.instruction_output(step)
            if name == "input":
                work[writes[0]] = arguments[reads[0]][reads[1]]
            elif name == "output":
                results[writes[0]][writes[1]] = self._number(work[reads[0]])
            elif name == "const":
                work[writes[0]] = self._splat(function.instruction_constant(step))
            else:
                work[writes[0]] = self._operation(name, [work[each] for each in reads])
        return results

    def compile(self) -> Callable[..., None]:
        """The result takes the counts, then each array's address. It runs without Python's lock."""
        self._entry.branch(self._body)
        self._code.ret_void()
        try:
            with _COMPILING:
                engine = _engine(str(self._module))
        except (ImportError, OSError, RuntimeError) as error:
            raise CannotCompile(f"LLVM cannot compile on this computer: {error}") from error
        types = [ctypes.c_int64] * len(self.counts) + [ctypes.c_void_p] * len(self.arrays)
        run: Any = ctypes.CFUNCTYPE(None, *types)(engine.get_function_address("run"))
        run.engine = engine  # It owns the code's memory.
        return run  # type: ignore[no-any-return]

    def _splat(self, number: float) -> Any:
        return ir.Constant(self._vector, [float(number)] * self._lanes)

    def _broadcast(self, number: Any) -> Any:
        vector = self._code.insert_element(self._splat(0), number, _LANE(0))
        return self._code.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_LANE, self._lanes), None))

    def _number(self, value: Any) -> Any:
        return (
            value if value.type == self._vector else self._code.select(value, self._splat(1), self._splat(0))
        )

    def _truth(self, value: Any) -> Any:
        return self._code.fcmp_unordered("!=", value, self._splat(0)) if value.type == self._vector else value

    def _operation(self, name: str, operands: Values) -> Any:
        code = self._code
        if name == "if_else_zero":
            return code.select(self._truth(operands[0]), self._number(operands[1]), self._splat(0))
        if name in ("not", "and", "or"):
            return getattr(code, f"{name}_")(*map(self._truth, operands))
        operands = [self._number(operand) for operand in operands]
        first = operands[0]
        if name in _ARITHMETIC:
            return getattr(code, _ARITHMETIC[name])(*operands)
        if name in _COMPARISONS:
            compare = code.fcmp_unordered if name == "ne" else code.fcmp_ordered
            return compare(_COMPARISONS[name], *operands)
        if name in _INTRINSICS:
            signature = ir.FunctionType(self._vector, [self._vector] * len(operands))
            intrinsic = self._module.declare_intrinsic(f"llvm.{name}.v{self._lanes}f64", fnty=signature)
            return code.call(intrinsic, operands)
        match name:
            case "assign":
                return first
            case "neg":
                return code.fneg(first)
            case "sq":
                return code.fmul(first, first)
            case "twice":
                return code.fadd(first, first)
            case "inv":
                return code.fdiv(self._splat(1), first)
            case "fmin" | "fmax":
                # Unlike C's, these keep a NaN in the first place, and so are one instruction.
                replace = code.fcmp_ordered("<" if name == "fmin" else ">", operands[1], first)
                return code.select(replace, operands[1], first)
            case "sign":
                above = self.where_less(self._splat(0), first, [self._splat(1)], [first])
                return self.where_less(first, self._splat(0), [self._splat(-1)], above)[0]
            case "exp":
                return self._exp(first)
        return self._lane_by_lane("pow" if name == "constpow" else name, operands)

    def _exp(self, power: Any) -> Any:
        """2^n × Taylor series of the rest. Reaction rates spend most of their time here."""
        code = self._code
        held = self._operation(
            "fmin",
            [self._operation("fmax", [power, self._splat(_LEAST_EXPONENT)]), self._splat(_GREATEST_EXPONENT)],
        )
        # Adding 1.5 × 2^52 rounds to a whole number, and leaves it in the low bits with the exponent's bias.
        rounder = self._splat(1.5 * 2**52 + 1023)
        rounded = code.fadd(code.fmul(held, self._splat(1 / math.log(2))), rounder)
        whole, rest = code.fsub(rounded, rounder), held
        for part_of_log_2 in (0.693145751953125, 1.4286068203094173e-06):
            rest = code.fsub(rest, code.fmul(whole, self._splat(part_of_log_2)))
        # Estrin's scheme: its chain of dependent operations is a third as long as Horner's.
        terms = self.constants(*(1 / math.factorial(order) for order in range(12)))
        while len(terms) > 1:
            pairs = [terms[at : at + 2] for at in range(0, len(terms), 2)]
            terms = [code.fadd(low, code.fmul(high[0], rest)) if high else low for low, *high in pairs]
            rest = code.fmul(rest, rest)
        bits = ir.VectorType(_INDEX, self._lanes)
        scale = code.shl(code.bitcast(rounded, bits), ir.Constant(bits, [52] * self._lanes))
        result = code.fmul(terms[0], code.bitcast(scale, self._vector))
        return self.where_less(self._splat(_GREATEST_EXPONENT), power, [self._splat(math.inf)], [result])[0]

    def _lane_by_lane(self, name: str, operands: Values) -> Any:
        if name not in _FROM_C_LIBRARY:
            raise CannotCompile(f"the CasADi operation '{name}' cannot be compiled")
        library = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)
        address = ctypes.cast(getattr(library, name), ctypes.c_void_p).value
        code, signature = self._code, ir.FunctionType(_DOUBLE, [_DOUBLE] * len(operands))
        function = code.inttoptr(_INDEX(address), signature.as_pointer())
        if self._lanes == 1:
            # A loop for each call would take seconds to compile.
            return self._broadcast(code.call(function, [code.extract_element(x, _LANE(0)) for x in operands]))
        result = self.variable([self._splat(0)])
        with self.loop(self._lanes) as lane:
            number = code.call(function, [code.extract_element(each, lane) for each in operands])
            self.set(result, [code.insert_element(self.get(result)[0], number, lane)])
        return self.get(result)[0]


def _engine(text: str) -> Any:
    # This import loads LLVM's library, which a computer may refuse.
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    machine = binding.Target.from_triple(binding.get_process_triple()).create_target_machine(
        binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten(), opt=2, jit=True
    )
    module = binding.parse_assembly(text)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    passes = binding.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_instruction_combine_pass()
    passes.run(module, binding.create_pass_builder(machine, binding.create_pipeline_tuning_options()))
    engine = binding.create_mcjit_compiler(module, machine)
    engine.finalize_object()
    return engine


def can_compile(*functions: casadi.Function) -> bool:
    """Whether LLVM works on this computer, and there is code for every operation of these SX functions."""
    code = Program(counts=0, arrays=0, lanes=1)
    with suppress(CannotCompile):
        for each in functions:
            code.call(each, *(code.constants(0) * each.nnz_in(index) for index in range(each.n_in())))
        Program(counts=0, arrays=0, lanes=1).compile()
        return True
    return False


def operations(function: casadi.Function) -> int:
    """Roughly what a compiled SX function costs, counted in additions."""
    names = (_OPERATIONS[function.instruction_id(step)] for step in range(function.n_instructions()))
    return sum(_COST_OF_CALL if name.removeprefix("const") in _FROM_C_LIBRARY else 1 for name in names)


def for_each_column(arguments: list[Any], result: Any, usual_count: int = 0) -> Callable[..., Array]:
    """A function of arrays [rows, B], from SX vectors.

    It is compiled when it is first called. Where that cannot be done, CasADi evaluates it, more slowly.
    Fewer columns than `usual_count` use the code for that many, which saves compiling another.
    """
    function = casadi.Function("column", arguments, [casadi.densify(result)], {"cse": True})
    text, rows = function.serialize(), result.numel()

    def apply(*arrays: Array) -> Array:
        count = arrays[0].shape[1]
        lanes = lanes_for(max(count, usual_count))
        if (run := column_code(text, lanes)) is None:
            return function.map(count)(*arrays).full()  # type: ignore[no-any-return]
        given = [Blocks(len(array), count, lanes).write(array) for array in arrays]
        found = Blocks(rows, count, lanes)
        run(found.blocks, *[each.address for each in given], found.address)
        return found.read()

    return apply


@lru_cache(maxsize=64)
def column_code(text: str, lanes: int) -> Callable[..., None] | None:
    """A serialised SX function as (blocks, each argument's address, the result's), if it can be compiled."""
    function = casadi.Function.deserialize(text)
    code = Program(counts=1, arrays=function.n_in() + 1, lanes=lanes)
    with suppress(CannotCompile):
        with code.loop(code.counts[0]) as block:
            arguments = [
                code.record(array, block, function.nnz_in(at)) for at, array in enumerate(code.arrays[:-1])
            ]
            (result,) = code.call(function, *map(code.get, arguments))
            code.set(code.record(code.arrays[-1], block, len(result)), result)
        return code.compile()
    return None
