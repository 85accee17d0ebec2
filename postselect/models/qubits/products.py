"""Two small matrix operations for compiled loops, written as vector instructions.

Numba leaves such short loops scalar, which is several times slower. All arrays are flat and of single precision, and
come with the offset at which a vector or a matrix starts. A vector is as long as the tuple `like`.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir  # type: ignore[import-untyped]
from numba import types
from numba.extending import intrinsic

_inlined: Callable[[Callable[..., Any]], Callable[..., Any]] = intrinsic


class _Vectors:
    def __init__(self, context: Any, builder: Any, signature: Any, values: Any) -> None:
        self.builder, self.size = builder, signature.args[0].count
        self.kind = ir.VectorType(ir.FloatType(), self.size)
        self._context, self._types, self._values = context, signature.args, values

    def number(self, argument: int) -> Any:
        return self._context.cast(self.builder, self._values[argument], self._types[argument], types.float32)

    def address(self, array: int, further: int = 0) -> Any:
        """In the array that is this argument, at the offset that is the next."""
        data = self._context.make_array(self._types[array])(self._context, self.builder, self._values[array]).data
        offset = self._context.cast(self.builder, self._values[array + 1], self._types[array + 1], types.intp)
        return self.builder.gep(data, [self.builder.add(offset, offset.type(further))])

    def load(self, array: int, further: int = 0) -> Any:
        return self.builder.load(self.builder.bitcast(self.address(array, further), self.kind.as_pointer()), align=4)

    def store(self, value: Any, array: int, further: int = 0) -> None:
        self.builder.store(value, self.builder.bitcast(self.address(array, further), self.kind.as_pointer()), align=4)

    def spread(self, number: Any) -> Any:
        single = self.builder.insert_element(self.kind(None), number, ir.IntType(32)(0))
        return self.builder.shuffle_vector(single, single, ir.VectorType(ir.IntType(32), self.size)(None))

    def times_plus(self, one: Any, other: Any, third: Any) -> Any:
        return self.builder.fadd(self.builder.fmul(one, other, flags=["contract"]), third, flags=["contract"])


@_inlined
def blend(
    _: Any,
    like: Any,
    table: Any,
    at: Any,
    left: Any,
    i: Any,
    out: Any,
    j: Any,
    right: Any,
    k: Any,
    part: Any,
    scale: Any,
) -> Any:
    """With A at `at` and B after it: out = scale × left (A + part (B − A)). Return left (B − A) right."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        own = _Vectors(context, builder, signature, values)
        below = above = own.kind(None)
        for row in range(own.size):
            weight = own.spread(builder.load(own.address(3, row)))
            below = own.times_plus(weight, own.load(1, row * own.size), below)
            above = own.times_plus(weight, own.load(1, (own.size + row) * own.size), above)
        change = builder.fsub(above, below)
        terms, total = builder.fmul(change, own.load(7)), ir.FloatType()(0)
        own.store(builder.fmul(own.times_plus(change, own.spread(own.number(9)), below), own.spread(own.number(10))), 5)
        for place in range(own.size):
            total = builder.fadd(total, builder.extract_element(terms, ir.IntType(32)(place)))
        return total

    return types.float32(like, table, at, left, i, out, j, right, k, part, scale), generate


@_inlined
def add_outer(
    _: Any, like: Any, table: Any, at: Any, column: Any, i: Any, row: Any, j: Any, below: Any, above: Any
) -> Any:
    """Add `below` times the product of a column and a row to the matrix at `at`, and `above` times it to the next."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        own = _Vectors(context, builder, signature, values)
        rows = [builder.fmul(own.load(5), own.spread(own.number(argument))) for argument in (7, 8)]
        for index in range(own.size):
            weight = own.spread(builder.load(own.address(3, index)))
            for matrix, one in enumerate(rows):
                further = (matrix * own.size + index) * own.size
                own.store(own.times_plus(weight, one, own.load(1, further)), 1, further)
        return context.get_dummy_value()

    return types.none(like, table, at, column, i, row, j, below, above), generate
