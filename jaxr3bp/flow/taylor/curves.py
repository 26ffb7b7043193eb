"""The Taylor series of Chebyshev records, by shifting each record to the start of the step."""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...core.chebyshev import Records, locate
from .graph import Graph, Kind, Node, Unsupported

# In records. A step that ends on a record's edge, to rounding error, leaves the next to start in the following one.
_LEAD = 1e-9


class TableInput(NamedTuple):
    """A model's array of integers, which only a lookup can read."""

    number: int  # among the model's arrays


class Lookup(NamedTuple):
    """Inputs that are read anew in each step: a record's coefficients, or with no table the place in that record."""

    table: TableInput | None
    records: Records
    span: tuple[float, float]
    arguments: tuple[Node, ...]  # the time in two parts, and the way in which it runs

    @property
    def size(self) -> int:
        return 1 if self.table is None else 3 * self.records.terms

    def read(self, tables: dict[int, Array], start: Array, elapsed: Array, way: Array) -> Float[Array, "size *lanes"]:
        row, place = locate(self.records, self.span, start, elapsed, _LEAD * way)
        if self.table is None:
            return place[None]
        table = tables[self.table.number]
        records = table.at[row.astype(np.uint32), : self.records.terms].get(mode="clip", wrap_negative_indices=False)
        return jnp.moveaxis(records.reshape(*row.shape, self.size), -1, 0).view(float)


class Curves:
    """The rule for `chebyshev_p`. `elapsed` is the time since the orbit's start, and `direction` its sign."""

    def __init__(self, graph: Graph, elapsed: Node, direction: Node):
        self._graph, self._elapsed, self._direction = graph, elapsed, direction
        self.limits: dict[Node, Node] = {}  # for each place in a record, one over the time to its edge

    def __call__(self, table: Any, start: Any, elapsed: Any, *, curves: Any, span: Any, derivative: int) -> np.ndarray:
        if not isinstance(table, TableInput):
            raise Unsupported("it reads an ephemeris that is no part of the model: make that one of its fields")
        results = np.empty((*start.shape, len(curves), 3), dtype=object)
        for *index, curve, axis in np.ndindex(results.shape):
            time = self._graph.add(start[tuple(index)], elapsed[tuple(index)])
            results[(*index, curve, axis)] = self._coordinate(table, curves[curve], span, time, axis, derivative)
        return results

    def _split(self, time: Node) -> tuple[Node, Node]:
        """Its value at the orbit's start, and its rate."""
        graph, start, rate = self._graph, [], []
        for weight, term in zip(time.data, time.operands) if time.kind is Kind.SUM else [(1.0, time)]:
            if term.steady:
                start.append((weight, term))
            elif term is self._elapsed:
                rate.append((weight, graph.one))
            elif term.kind is Kind.PRODUCT and term.operands[0].steady:
                for parts, inner in zip((start, rate), self._split(term.operands[1])):
                    parts.append((weight, graph.product(term.operands[0], inner)))
            else:
                raise Unsupported("it reads an ephemeris at a date that is not linear in the time")
        return graph.total(start), graph.total(rate)

    def _coordinate(self, table: TableInput, records: Records, span: Any, time: Node, axis: int, order: int) -> Node:
        graph, (start, rate), terms = self._graph, self._split(time), records.terms
        way = graph.product(
            self._direction,
            graph.function("sign", rate) if rate.literal is None else graph.number(np.sign(rate.literal)),
        )
        arguments = start, graph.product(rate, graph.value(self._elapsed)), way
        # Curves with the same records share their place, and so the shifted basis.
        place = graph.node(Kind.INPUT, data=(Lookup(None, records._replace(row=0, terms=0), span, arguments), 0))
        lookup, pace = Lookup(table, records, span, arguments), 2 / records.length
        left = graph.subtract(graph.one, graph.product(way, place))
        speed = graph.product(graph.scaled(pace, rate), graph.product(way, self._direction))
        self.limits[place] = graph.quotient(speed, left)
        coefficients = []
        for k in range(max(terms - order, 1)):
            products = (
                graph.product(
                    graph.node(Kind.INPUT, data=(lookup, 3 * term + axis)), self._basis(place, term, k + order)
                )
                for term in range(k + order, terms)
            )
            weight = math.perm(k + order, order) * pace ** (k + order)
            shifted = graph.total([(1.0, graph.add(*products))], flatten=False)
            coefficients.append(graph.product(graph.scaled(weight, graph.power(rate, k)), shifted))
        node = graph.polynomial(coefficients)
        graph.derivatives[node] = functools.partial(self._coordinate, table, records, span, time, axis, order + 1), time
        return node

    def _basis(self, *key: Any) -> Node:
        if key not in self._graph.remembered:
            self._graph.remembered[key] = self._shifted_basis(*key)
        return self._graph.remembered[key]

    def _shifted_basis(self, place: Node, term: int, k: int) -> Node:
        """Coefficient `k` of the Chebyshev polynomial of degree `term`, about `place`."""
        graph = self._graph
        if not 0 <= k <= term:
            return graph.zero
        if term < 2:
            return graph.one if k == term else place
        before = self._basis(place, term - 1, k), self._basis(place, term - 1, k - 1), self._basis(place, term - 2, k)
        return graph.total([(2.0, graph.product(place, before[0])), (2.0, before[1]), (-1.0, before[2])], flatten=False)
