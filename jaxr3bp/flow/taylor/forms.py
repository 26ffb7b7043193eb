"""The two forms in which recurrences run.

Unrolled, each instruction is code of its own, which takes seconds to compile. Compact, two small loops read the
instructions from tables. That compiles at once for a field of any size, and on a CPU takes about twice as long to run.
"""

import collections
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...core.arrays import Tensor
from ..series import Lanes, derivative, horner, stored
from .graph import FUNCTIONS
from .recurrences import DIRECTION, ELAPSED, ONE, Coefficient, Instruction, Recurrences, Row, Term

_TERMS_AT_ONCE = 4  # in a round of the compact form's inner loop


def _inverse_or_zero(value: Lanes, _: Lanes) -> Lanes:
    return jnp.where(value == 0, 0.0, 1 / jnp.where(value == 0, 1.0, value))


def _unary(function: Callable[[Lanes], Lanes]) -> Callable[[Lanes, Lanes], Lanes]:
    return lambda value, _: function(value)


_OPERATIONS: dict[str, Callable[[Any, Any], Lanes]] = {
    name: _unary(getattr(lax, name)) for name in (*FUNCTIONS, "sqrt", "sign")
} | {
    "mul": lambda value, other: value * other,
    "max": lax.max,
    "pow": lax.pow,
    "atan2": lax.atan2,
    "inverse": lambda value, _: 1 / value,
    "inverse_or_zero": _inverse_or_zero,
    "is_zero": lambda value, _: jnp.where(value == 0, 1.0, 0.0).astype(float),
    # Within this change of u, either the series of exp(u) shows its error or exp(u) stays negligible.
    "tail_reach": lambda value, _: lax.sign(value) / (abs(value) / 4 + 4),
}


class Polynomials(Protocol):
    """Several series over one step."""

    def at(self, time: Lanes) -> list[Lanes]: ...

    def rates_at(self, time: Lanes) -> list[Lanes]: ...

    def term(self, k: int) -> list[Lanes]: ...

    def row(self, index: int) -> list[Lanes]: ...

    def pick(self, index: Tensor) -> list[Lanes]:
        """Of each lane, the series with its own index."""


class Expansion(NamedTuple):
    """The outputs of `Recurrences`, in one step."""

    states: Polynomials
    tangents: Polynomials
    squares: Polynomials
    square_tangents: Polynomials
    gauges: Polynomials
    cuts: Polynomials
    hazards: Polynomials


class _Lists:
    """Each coefficient is an array of its own, because XLA does not vectorise across slices and stacks."""

    def __init__(self, rows: dict[Row, Lanes], series: list[list[Coefficient]], zero: Lanes):
        self._rows, self._series, self._zero = rows, series, zero

    def _read(self, coefficient: Coefficient) -> Lanes:
        if coefficient is None:
            return self._zero
        weight, row = coefficient
        return self._rows[row] if weight == 1 else weight * self._rows[row]

    def at(self, time: Lanes) -> list[Lanes]:
        return [horner(self.row(index), time) for index in range(len(self._series))]

    def rates_at(self, time: Lanes) -> list[Lanes]:
        return [horner(derivative(self.row(index)), time) for index in range(len(self._series))]

    def term(self, k: int) -> list[Lanes]:
        return [self._read(series[k] if k < len(series) else None) for series in self._series]

    def row(self, index: int) -> list[Lanes]:
        return list(map(self._read, self._series[index]))

    def pick(self, index: Tensor) -> list[Lanes]:
        return [_chosen(self.term(k), index) for k in range(max(map(len, self._series)))]


class _Gathered:
    def __init__(self, buffer: Float[Array, "rows *lanes"], series: list[list[Coefficient]], one: Lanes):
        shape = max(map(len, series), default=1), len(series)
        rows, weights = np.zeros(shape, dtype=np.uint32), np.zeros(shape)
        for index, coefficients in enumerate(series):
            for k, coefficient in enumerate(coefficients):
                if coefficient is not None:
                    weights[k, index], rows[k, index] = coefficient.weight, coefficient.row.number
        self._count = len(series)
        if series:
            gathered = buffer.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)
            self._table = stored(gathered * weights.reshape(shape + (1,) * (buffer.ndim - 1)) * one)

    def at(self, time: Lanes) -> list[Lanes]:
        return _unstack(stored(horner(_unstack(self._table), time))) if self._count else []

    def rates_at(self, time: Lanes) -> list[Lanes]:
        return _unstack(stored(horner(derivative(_unstack(self._table)), time))) if self._count else []

    def term(self, k: int) -> list[Lanes]:
        return _unstack(lax.index_in_dim(self._table, k, keepdims=False)) if self._count else []

    def row(self, index: int) -> list[Lanes]:
        return _unstack(lax.index_in_dim(self._table, index, 1, keepdims=False))

    def pick(self, index: Tensor) -> list[Lanes]:
        rows = [lax.index_in_dim(self._table, row, 1, keepdims=False) for row in range(self._count)]
        return _unstack(stored(_chosen(rows, index)))


def _chosen(rows: list[Array], index: Tensor) -> Array:
    chosen = rows[0]
    for number, row in enumerate(rows[1:], 1):
        chosen = jnp.where(index == number, row, chosen)
    return chosen


def _unstack(array: Array) -> list[Array]:
    return [lax.index_in_dim(array, index, keepdims=False) for index in range(len(array))]


def _execute(instructions: Sequence[Instruction], rows: dict[Row, Lanes], keep: Callable[[Lanes], Lanes]) -> None:
    def times(left: Row, right: Row) -> Lanes:
        if left == ONE:
            return rows[right]
        return lax.mul(rows[left] if not right.wide else rows[left][None], rows[right])

    for target, terms, operation, other in instructions:
        by_weight = collections.defaultdict(list)
        for weight, left, right in terms:
            by_weight[weight].append(times(left, right))
        sums = ((weight, functools.reduce(lax.add, parts)) for weight, parts in by_weight.items())
        value = functools.reduce(
            lax.add, [part if weight == 1 else lax.mul(weight, part) for weight, part in sums] or [0 * rows[ONE]]
        )
        if operation != "mul" or other != ONE:
            value = _OPERATIONS[operation](value, rows[other])
        rows[target] = keep(value) if len(terms) > 1 or operation != "mul" else value


def _looked_up(
    program: Recurrences, inputs: list[Lanes], tables: dict[int, Array]
) -> tuple[dict[Row, Lanes], list[Array]]:
    """The inputs with the rows of the head, and what each lookup reads."""
    rows = {Row(number): value for number, value in enumerate(inputs)}
    _execute(program.head, rows, lambda value: value)
    arguments = (_Lists(rows, [arguments], 0 * inputs[0]).row(0) for _, arguments, _ in program.lookups)
    return rows, [lookup.read(tables, *given) for (lookup, _, _), given in zip(program.lookups, arguments)]


class Unrolled:
    """A `tuned` one is much faster, but has derivatives in forward mode only."""

    def __init__(self, program: Recurrences, *, tuned: bool = True):
        self.program, self._keep = program, stored if tuned else lambda value: value

    def scratch(self, inputs: list[Lanes], tangents: list[Array]) -> None:
        return None

    def expand(
        self, scratch: None, inputs: list[Lanes], tangents: list[Array], tables: dict[int, Array]
    ) -> tuple[None, Expansion]:
        program, (rows, blocks) = self.program, _looked_up(self.program, inputs, tables)
        for (_, _, first), block in zip(program.lookups, blocks):
            rows |= {Row(first + index): value for index, value in enumerate(_unstack(self._keep(block)))}
        rows |= {Row(number, True): value for number, value in enumerate(tangents)}
        _execute(program.body, rows, self._keep)
        narrow, wide = jnp.zeros_like(inputs[0]), jnp.zeros_like((tangents or inputs)[0])
        zeros = narrow, wide, narrow, wide, narrow, narrow, narrow
        return None, Expansion(
            *(_Lists(rows, getattr(program, name), zero) for name, zero in zip(Expansion._fields, zeros))
        )


class _Listing(NamedTuple):
    """Instructions as tables. A passage is a run of sums, which one other operation on the last of them may end."""

    passages: np.ndarray  # its first sum, the first of the next, and its operation's number, target and other row
    sums: np.ndarray  # its first round, the first of the next, and its target
    rows: np.ndarray  # in each round, the two of each term
    weights: np.ndarray
    operations: list[str]

    @staticmethod
    def of(instructions: list[Instruction]) -> "_Listing":
        operations = list(dict.fromkeys(instruction.operation for instruction in instructions))
        # The first round is never run. It keeps the tables from being empty.
        passages, sums, rows, weights = [[0, 0]], [], [0] * 2 * _TERMS_AT_ONCE, [0.0] * _TERMS_AT_ONCE

        def add(target: Row, terms: Sequence[Term]) -> None:
            first = len(weights) // _TERMS_AT_ONCE
            for weight, left, right in (*terms, *[(0.0, ONE, Row(0))] * (-len(terms) % _TERMS_AT_ONCE)):
                weights.append(weight)
                rows.extend([left.number, right.number])
            sums.append([first, len(weights) // _TERMS_AT_ONCE, target.number])

        for index, (target, terms, operation, other) in enumerate(instructions, 1):
            add(target, terms)
            if operation == "mul" and other != ONE:
                add(target, [(1.0, other, target)])
            if operation != "mul" or index == len(instructions):
                passages.append([passages[-1][1], len(sums), operations.index(operation), target.number, other.number])
        # Unsigned, an index needs half the checks.
        unsigned = functools.partial(np.array, dtype=np.uint32)
        rounds = unsigned(rows).reshape(-1, 2 * _TERMS_AT_ONCE), np.reshape(weights, (-1, _TERMS_AT_ONCE))
        return _Listing(unsigned(passages[1:]), unsigned(sums), *rounds, operations)

    def run(self, buffer: Array, one: Array, narrow: Array | None = None) -> Array:
        """Fill the buffer's rows. For a wide one, the first factors come from the `narrow` one, which is complete."""

        def add_up(index: Array, buffer: Array) -> Array:
            factors = buffer if narrow is None else narrow

            def add(turn: Array, total: Array) -> Array:
                rows, weights = _unstack(_row(self.rows, turn)), _unstack(_row(self.weights, turn))
                for weight, left, right in zip(weights, rows[::2], rows[1::2]):
                    total += weight * _row(factors, left) * _row(buffer, right)
                return total

            first, last, target = _unstack(_row(self.sums, index))
            total = lax.fori_loop(first, last, add, jnp.zeros(buffer.shape[1:]))
            return _put(buffer, total, target, one)

        def follow(index: Array, buffer: Array) -> Array:
            first, last, operation, target, other = _unstack(_row(self.passages, index))
            buffer = lax.fori_loop(first, last, add_up, buffer)
            operations = [_OPERATIONS[name] if name != "mul" else lambda value, _: value for name in self.operations]
            value = lax.switch(
                operation.astype(np.int32), operations, _row(buffer, target) * one, _row(buffer, other) * one
            )
            return _put(buffer, value, target, one)

        if not self.operations:
            return buffer
        if self.operations == ["mul"]:
            return lax.fori_loop(np.uint32(0), np.uint32(len(self.sums)), add_up, buffer)
        return lax.fori_loop(np.uint32(0), np.uint32(len(self.passages)), follow, buffer)


def _row(table: Any, index: Array) -> Array:
    return lax.dynamic_index_in_dim(table, index, keepdims=False, allow_negative_indices=False)


def _put(buffer: Array, value: Array, index: Any, one: Array) -> Array:
    """LLVM copies a short row number by number, but multiplies it by a `one` that it cannot see as a vector."""
    return lax.dynamic_update_index_in_dim(buffer, value * one, index, 0, allow_negative_indices=False)


class Compact:
    """It has derivatives in forward mode only."""

    def __init__(self, program: Recurrences):
        self.program = program
        self._narrow = _Listing.of([*program.head, *(each for each in program.body if not each.target.wide)])
        self._wide = _Listing.of([each for each in program.body if each.target.wide])

    def scratch(self, inputs: list[Lanes], tangents: list[Array]) -> tuple[Array, Array]:
        """The rows, which pass from step to step so that none has to clear them or to copy the constants."""
        narrow, wide = jnp.stack(inputs), jnp.stack(tangents) if tangents else jnp.zeros((0, 0))
        return tuple(  # type: ignore[return-value]
            jnp.concatenate([rows, jnp.zeros((count - len(rows), *rows.shape[1:]))])
            for rows, count in zip((narrow, wide), self.program.rows)
        )

    def expand(
        self, scratch: tuple[Array, Array], inputs: list[Lanes], tangents: list[Array], tables: dict[int, Array]
    ) -> tuple[tuple[Array, Array], Expansion]:
        program, (narrow, wide), width = self.program, scratch, len(self.program.states)
        one = abs(inputs[DIRECTION][0])
        for number in range(ELAPSED, ELAPSED + 1 + width):
            narrow = _put(narrow, inputs[number], number, one)
        for number, tangent in enumerate(tangents[:width]):
            wide = _put(wide, tangent, number, one)
        for (_, _, first), block in zip(program.lookups, _looked_up(program, inputs, tables)[1]):
            narrow = lax.dynamic_update_slice_in_dim(narrow, block, first, 0)
        narrow = self._narrow.run(narrow, one)
        wide = self._wide.run(wide, one, narrow)
        buffers = narrow, wide, narrow, wide, narrow, narrow, narrow
        parts = (_Gathered(buffer, getattr(program, name), one) for name, buffer in zip(Expansion._fields, buffers))
        return (narrow, wide), Expansion(*parts)


Form = Unrolled | Compact
