"""A jaxpr, interpreted on NumPy arrays whose entries are nodes of a graph.

An array of integers or booleans stays a plain one, and must be known while tracing. A value that cannot be found is
the `Unsupported` that says why, which is raised only if a result needs that value.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, Literal

from ...core.marks import MINOR, TOO_LARGE
from .graph import FUNCTIONS, Graph, Kind, Node, Unsupported

Value = Any  # an array of nodes or of plain values, an `Unsupported`, or a value that only an extra rule takes
Equation = Any  # a `JaxprEqn`, all of whose variables are arrays
Rule = Callable[..., Value]  # (*inputs, **parameters)

_LARGEST_ARRAY = 100_000
_LONGEST_SCAN = 1000
_CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}
_BRANCHES = "abs max min clamp sign floor ceil round rem select_n cond eq ne lt le gt ge is_finite sort argmax argmin"
_BRANCHES += " reduce_max reduce_min"


def _broadcast(array: np.ndarray, *more: Any, shape: Any, broadcast_dimensions: Any, **_: Any) -> np.ndarray:
    sizes = dict(zip(broadcast_dimensions, array.shape))
    return np.broadcast_to(array.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _slice(array: Any, *, start_indices: Any, limit_indices: Any, strides: Any) -> np.ndarray:
    return array[(*map(slice, start_indices, limit_indices, strides or [1] * array.ndim), ...)]


# These only move entries. NumPy does the common ones, since each eager JAX operation compiles.
_MOVES: dict[str, Rule] = {
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "squeeze": lambda array, dimensions: array.squeeze(tuple(dimensions)),
    "reshape": lambda array, new_sizes, dimensions, **_: array.transpose(dimensions or range(array.ndim)).reshape(
        new_sizes
    ),
    "transpose": lambda array, permutation: array.transpose(permutation),
    "rev": lambda array, dimensions: np.flip(array, tuple(dimensions)),
    "concatenate": lambda *arrays, dimension: np.concatenate(arrays, dimension),
    "stack": lambda *arrays, axis: np.stack(arrays, axis),
    "unstack": lambda array, axis: [np.take(array, [at], axis).squeeze(axis) for at in range(array.shape[axis])],
    "split": lambda array, sizes, axis: np.split(array, np.cumsum(sizes)[:-1], axis),
    "tile": lambda array, reps: np.tile(array, reps),
    "copy": lambda array: array,
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases),
}
# These too, by indices. JAX runs them on the entries' numbers.
_INDEXED = ("gather", "scatter", "dynamic_slice", "dynamic_update_slice", "pad")


def _is_float(variable: Any) -> bool:
    return jax.dtypes.issubdtype(variable.aval.dtype, np.floating)


def _nodes(nodes: Any) -> np.ndarray:
    return np.asarray(nodes, dtype=object)


class Interpreter:
    """`extra` holds rules for the library's own primitives."""

    def __init__(self, graph: Graph, extra: dict[str, Rule]):
        self._graph, self._extra = graph, extra
        scalar: dict[str, Callable[..., Node]] = {
            "add": graph.add,
            "add_any": graph.add,
            "sub": graph.subtract,
            "neg": functools.partial(graph.scaled, -1.0),
            "mul": graph.product,
            "div": graph.quotient,
            "square": lambda u: graph.power(u, 2),
            "sqrt": lambda u: graph.power(u, 0.5),
            "rsqrt": lambda u: graph.power(u, -0.5),
            "exp2": lambda u: graph.function("exp", graph.scaled(math.log(2), u)),
            "stop_gradient": lambda u: u if u.literal is not None else graph.node(Kind.FROZEN, (u,)),
            "pow": lambda x, y: graph.function("pow", x, y) if y.literal is None else graph.power(x, y.literal),
        }
        scalar = {name: functools.partial(graph.function, name) for name in FUNCTIONS} | scalar
        self._rules: dict[str, Rule] = {name: functools.partial(self._each, rule) for name, rule in scalar.items()}
        self._rules |= {
            "integer_pow": lambda array, y: self._each(lambda u: graph.power(u, y), array),
            "reduce_sum": lambda array, axes, **_: self._reduce(graph.add, array, axes),
            "reduce_prod": lambda array, axes, **_: self._reduce(self._product, array, axes),
            "cumsum": functools.partial(self._accumulate, graph.add),
            "cumprod": functools.partial(self._accumulate, graph.product),
            "dot_general": self._dot,
        }

    def is_arithmetic(self, equation: Equation) -> bool:
        """Whether it takes floats to floats, by a rule that needs to know no value."""
        name, variables = equation.primitive.name, (*equation.invars, *equation.outvars)
        return (name in self._rules or name in _MOVES or name == "convert_element_type") and all(
            map(_is_float, variables)
        )

    def constant(self, value: Any) -> Value:
        if jax.dtypes.issubdtype(jax.typeof(value).dtype, jax.dtypes.extended):
            return Unsupported("it draws random numbers")
        array = np.asarray(value)
        if array.dtype.kind != "f":
            return array
        if array.size > _LARGEST_ARRAY:
            return Unsupported(f"it holds an array of over {_LARGEST_ARRAY:,} numbers")
        return self._each(lambda number: self._graph.number(float(number)), array)

    def run(self, jaxpr: Jaxpr, values: dict[Any, Value]) -> list[Value]:
        """`values` holds the inputs, and any other variable that is not to be computed."""

        def read(atom: Any) -> Value:
            return self.constant(atom.val) if isinstance(atom, Literal) else values[atom]

        for equation in jaxpr.eqns:
            if "callback" in equation.primitive.name or equation.primitive.name == "debug_print":
                raise Unsupported("it has a callback")
            if any(variable in values for variable in equation.outvars):
                continue
            try:
                results = self._apply(equation, list(map(read, equation.invars)))
            except Unsupported as cause:
                if equation.effects:
                    raise
                results = [cause] * len(equation.outvars)
            values.update(zip(equation.outvars, results))
        return list(map(read, jaxpr.outvars))

    def _call(self, called: Any, inputs: Sequence[Value]) -> list[Value]:
        jaxpr = getattr(called, "jaxpr", called)
        held = map(self.constant, getattr(called, "consts", ()))
        return self.run(jaxpr, dict(zip(jaxpr.constvars, held)) | dict(zip(jaxpr.invars, inputs)))

    def _apply(self, equation: Equation, inputs: list[Value]) -> list[Value]:
        name, parameters = equation.primitive.name, equation.params
        if name == "jit" and parameters["name"].startswith(MINOR):
            mark = functools.partial(self._minor, int(parameters["name"].removeprefix(MINOR)))
            results = self._call(parameters["jaxpr"], inputs)
            return [self._each(mark, each) if isinstance(each, np.ndarray) else each for each in results]
        if name == "jit" and parameters["name"].startswith(TOO_LARGE):
            raise Unsupported(f"it has {parameters['name'].removeprefix(TOO_LARGE)}")
        if name in _CALLS and not _is_hypot(parameters):
            return self._call(parameters[_CALLS[name]], inputs)
        if name == "scan":
            return self._scan(equation, inputs)
        for value in inputs:
            if isinstance(value, Unsupported):
                raise value
        if name in self._extra:
            return [self._extra[name](*inputs, **parameters)]
        if not all(isinstance(value, np.ndarray) for value in inputs):
            raise Unsupported("it indexes or branches by an array of integers or booleans among its parameters")
        if any(math.prod(variable.aval.shape) > _LARGEST_ARRAY for variable in equation.outvars):
            raise Unsupported(f"it computes an array of over {_LARGEST_ARRAY:,} numbers")
        if name in _MOVES:
            results = _MOVES[name](*inputs, **parameters)
            kind = object if _is_float(equation.outvars[0]) else None
            return [np.asarray(each, kind) for each in (results if equation.primitive.multiple_results else [results])]
        if name == "convert_element_type" and (result := self._convert(equation, inputs[0])) is not None:
            return [result]
        if name in _CALLS:
            return [self._each(self._hypot, *map(self._as_nodes, inputs))]
        if name in self._rules and _is_float(equation.outvars[0]):
            return [self._rules[name](*map(self._as_nodes, inputs), **parameters)]
        if all(node.literal is not None for value in inputs if value.dtype == object for node in value.flat):
            return self._fold(equation, inputs)
        if name in _INDEXED:
            return [self._move(equation, inputs)]
        if name in ("scatter-add", "scatter-sub", "scatter-mul"):
            return [self._scatter(equation, *inputs)]
        raise Unsupported(_cause(name, inputs))

    def _each(self, rule: Callable[..., Node], *arrays: np.ndarray, **_: Any) -> np.ndarray:
        with np.errstate(all="ignore"):
            return _nodes(np.frompyfunc(rule, len(arrays), 1)(*arrays))

    def _as_nodes(self, array: np.ndarray) -> np.ndarray:
        return array if array.dtype == object else self.constant(array.astype(float))

    def _minor(self, terms: int, force: Node) -> Node:
        return force if force.steady else self._graph.node(Kind.MINOR, (force,), terms)

    def _hypot(self, x: Node, y: Node) -> Node:
        return self._graph.power(self._graph.add(self._graph.power(x, 2), self._graph.power(y, 2)), 0.5)

    def _product(self, *factors: Node) -> Node:
        return functools.reduce(self._graph.product, factors, self._graph.one)

    def _convert(self, equation: Equation, array: np.ndarray) -> np.ndarray | None:
        before, after = equation.invars[0].aval.dtype, equation.outvars[0].aval.dtype
        if array.dtype != object:
            return self.constant(array.astype(after))
        return array if _is_float(equation.outvars[0]) and after.itemsize >= before.itemsize else None

    def _reduce(self, combine: Callable[..., Node], array: np.ndarray, axes: Sequence[int]) -> np.ndarray:
        moved = np.moveaxis(array, axes, range(array.ndim - len(axes), array.ndim))
        results = np.empty(moved.shape[: array.ndim - len(axes)], dtype=object)
        for index in np.ndindex(results.shape):
            results[index] = combine(*moved[(*index, ...)].flat)
        return results

    def _accumulate(self, combine: Callable[..., Node], array: np.ndarray, *, axis: int, reverse: bool) -> np.ndarray:
        flip = functools.partial(np.flip, axis=axis) if reverse else _nodes
        return flip(np.frompyfunc(combine, 2, 1).accumulate(flip(array), axis=axis))

    def _dot(self, left: np.ndarray, right: np.ndarray, *, dimension_numbers: Any, **_: Any) -> np.ndarray:
        (summed, other_summed), (batch, other_batch) = dimension_numbers
        own = [axis for axis in range(left.ndim) if axis not in (*summed, *batch)]
        other = [axis for axis in range(right.ndim) if axis not in (*other_summed, *other_batch)]
        # Both get the axes (batch, left's own, right's own, summed).
        first, last = len(batch), len(batch) + len(own)
        left = np.expand_dims(left.transpose(*batch, *own, *summed), tuple(range(last, last + len(other))))
        right = np.expand_dims(right.transpose(*other_batch, *other, *other_summed), tuple(range(first, last)))
        terms = self._each(self._graph.product, left, right)
        return self._reduce(self._graph.add, terms, range(terms.ndim - len(summed), terms.ndim))

    def _fold(self, equation: Equation, inputs: list[np.ndarray]) -> list[Value]:
        """Any primitive of values that are known."""
        known = [
            np.array([node.literal for node in value.flat], variable.aval.dtype).reshape(value.shape)
            if value.dtype == object
            else value
            for value, variable in zip(inputs, equation.invars)
        ]
        return list(map(self.constant, _evaluate(equation, known)))

    def _move(self, equation: Equation, inputs: list[np.ndarray]) -> np.ndarray:
        entries: list[Node] = []
        numbered = []
        for value in inputs:
            if value.dtype == object:
                # Halves tell an entry's number from the value that fills a place out of bounds.
                numbered.append(len(entries) + 0.5 + np.arange(value.size).reshape(value.shape))
                entries += value.flat
            else:
                numbered.append(value)
        fill = equation.params.get("fill_value")
        entries.append(self._graph.number(math.nan if fill is None else fill))
        numbers = _evaluate(equation, numbered, **{"fill_value": -1.0} if "fill_value" in equation.params else {})[0]
        return _nodes(_nodes(entries)[np.floor(numbers).astype(int)])

    def _scatter(self, equation: Equation, array: np.ndarray, indices: np.ndarray, updates: np.ndarray) -> np.ndarray:
        def add(changes: Any) -> Any:
            options = {"mode": equation.params["mode"], "dimension_numbers": equation.params["dimension_numbers"]}
            return jax.lax.scatter_add(np.zeros(array.shape), indices, changes, **options)

        with jax.core.eval_context():
            # The transpose gathers, for each update, the number of the entry that it goes to.
            (places,) = jax.linear_transpose(add, np.zeros(updates.shape))(
                1.0 + np.arange(array.size).reshape(array.shape)
            )
        graph, results = self._graph, array.flatten()
        combine = {"scatter-add": graph.add, "scatter-sub": graph.subtract, "scatter-mul": graph.product}
        for place, update in zip(np.asarray(places, dtype=int).flat, updates.flat):
            if place:
                results[place - 1] = combine[equation.primitive.name](results[place - 1], update)  # type: ignore[operator]
        return results.reshape(array.shape)

    def _scan(self, equation: Equation, inputs: list[Value]) -> list[Value]:
        body, length = equation.params["jaxpr"], equation.params["length"]
        if not 0 < length <= _LONGEST_SCAN:
            raise Unsupported(f"it has a loop of {length:,} rounds")
        # What is scanned or stacked has one axis more than inside the loop.
        whole = sum(outer.aval.ndim == inner.ndim for outer, inner in zip(equation.invars, body.in_avals))
        carried = sum(outer.aval.ndim == inner.ndim for outer, inner in zip(equation.outvars, body.out_avals))
        carry, rounds = inputs[whole - carried : whole], {}
        for index in range(length)[:: -1 if equation.params["reverse"] else 1]:
            rows = [value[index, ...] if isinstance(value, np.ndarray) else value for value in inputs[whole:]]
            results = self._call(body, [*inputs[: whole - carried], *carry, *rows])
            carry, rounds[index] = results[:carried], results[carried:]
        stacks = zip(*(rounds[index] for index in range(length)))
        return [
            *carry,
            *(next((row for row in rows if isinstance(row, Unsupported)), None) or np.stack(rows) for rows in stacks),
        ]


def _is_hypot(parameters: dict[str, Any]) -> bool:
    """JAX's own, which branches only to avoid overflow."""
    if parameters.get("name") != "hypot":
        return False
    return "jax/_src/" in parameters["jaxpr"].jaxpr.debug_info.func_src_info.replace("\\", "/")


def _evaluate(equation: Equation, inputs: list[np.ndarray], **changed: Any) -> list[np.ndarray]:
    primitive = equation.primitive
    with jax.core.eval_context():
        results = primitive.bind(*inputs, **primitive.get_bind_params(equation.params | changed))
    return [np.asarray(each) for each in (results if primitive.multiple_results else [results])]


def _cause(name: str, inputs: list[np.ndarray]) -> str:
    changing = any(not node.steady for value in inputs if value.dtype == object for node in value.flat)
    what = "the state or the time" if changing else "a parameter"
    if name in _BRANCHES.split():
        return f"it has a branch or a table lookup on {what} (`{name}`)"
    if name == "convert_element_type":
        return f"it rounds {what} to another type, as for a table lookup"
    if name == "while":
        return "it has a while loop"
    return f"it uses `{name}`, which has no Taylor recurrence"
