"""A traced model as a system of scalar equations."""

import hashlib
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal

from ...core.chebyshev import chebyshev_p
from ..tracing import Traced, only
from .curves import Curves, Lookup, TableInput
from .graph import Graph, Kind, Node, Unsupported
from .primitives import Interpreter

# A sum over more parameters than this is taken before the flow, which then has one tangent in place of many.
_MOST_SUMMED = 16


class System(NamedTuple):
    """The equations, in the state less its `origin`. The inputs of `graph` are named by their `data`."""

    graph: Graph
    states: list[Node]
    start: Node
    rates: list[Node]
    squares: list[Node]  # of the distance to each body
    gauge: Node | None  # the function of a section
    origin: Node  # of x
    limits: list[Node]  # each is one over a step that may not be exceeded
    constants: dict[int, list[Node]]  # the entries of each array that it reads, by the array's number
    tables: tuple[int, ...]
    prelude: Any  # a jaxpr of what is computed from parameters alone, which gives the arrays after the model's own
    error_units: tuple[float, ...]

    @property
    def is_timed(self) -> bool:
        return self.start in reachable(self.outputs)

    @property
    def outputs(self) -> list[Node]:
        return [*self.rates, *self.squares, *([self.gauge] if self.gauge else []), self.origin, *self.limits]

    @property
    def cuts(self) -> list[tuple[int, float, Node]]:
        """Each series that is cut short, after the state whose rate holds it and its weight there."""
        sums = [(index, rate) for index, rate in enumerate(self.rates) if rate.kind is Kind.SUM]
        return [
            (index, *term) for index, rate in sums for term in zip(rate.data, rate.operands) if term[1].kind is Kind.CUT
        ]

    @property
    def parameters(self) -> list[Node]:
        """The entries of all constants, in the order in which a lane holds them."""
        return [node for entries in self.constants.values() for node in entries]

    def origin_at(self, constants: Any) -> Any:
        return self.origin_change(dict(zip(self.parameters, constants)) | {self.graph.one: 1.0})

    def origin_change(self, changes: dict[Node, Any]) -> Any:
        """With these changes in some of the constants."""
        terms = zip(self.origin.data, self.origin.operands) if self.origin.kind is Kind.SUM else [(1.0, self.origin)]
        return sum(weight * changes[term] for weight, term in terms if term in changes)

    def digest(self) -> str:
        """Equal for systems with the same programs, whichever function objects they were traced from."""
        nodes = reachable(self.outputs)
        places = {node: place for place, node in enumerate(nodes)}

        def text(part: Any) -> str:
            if isinstance(part, Node):
                return f"#{places[part]}"
            return f"({','.join(map(text, part))})" if isinstance(part, tuple | list) else repr(part)

        sizes = [(number, len(entries)) for number, entries in self.constants.items()]
        shape = len(self.rates), len(self.squares), self.gauge is None, sizes, self.error_units
        whole = text([shape, self.outputs, [(node.kind.name, node.operands, node.data) for node in nodes]])
        return hashlib.sha256(whole.encode()).hexdigest()[:24]


def reachable(outputs: list[Node]) -> list[Node]:
    """All that they depend on, each after its operands."""
    seen, waiting = set(outputs), list(outputs)
    while waiting:
        node = waiting.pop()
        looked_up = node.kind is Kind.INPUT and isinstance(node.data[0], Lookup)
        fresh = [each for each in (node.data[0].arguments if looked_up else node.operands) if each not in seen]
        seen.update(fresh)
        waiting += fresh
    return sorted(seen, key=lambda node: node.serial)


def system_of(traced: Traced) -> System:
    """Raises `Unsupported` if the field has no recurrences."""
    graph, jaxpr = Graph(), traced.jaxpr
    start, clock, direction = (graph.node(Kind.INPUT, data=name) for name in ("start", "elapsed", "direction"))
    elapsed = graph.polynomial([clock, graph.one])
    curves = Curves(graph, elapsed, direction)
    interpreter = Interpreter(graph, {chebyshev_p.name: curves})

    *arrays, time, later, state = jaxpr.invars
    hoisted = _hoisted(traced, interpreter)
    values: dict[Any, Any] = {}
    constants: dict[int, list[Node]] = {}
    numbered = [*arrays, *traced.hidden, *hoisted]
    for number, variable in enumerate(numbered):
        shape = variable.aval.shape
        if jax.dtypes.issubdtype(variable.aval.dtype, np.floating):
            constants[number] = [graph.node(Kind.INPUT, data=(number, entry)) for entry in range(variable.aval.size)]
            values[variable] = np.array(constants[number], dtype=object).reshape(shape)
        else:
            values[variable] = TableInput(number)
    values |= {variable: interpreter.constant(value) for variable, value in traced.known.items()}

    origin = _origin(interpreter.run(only(jaxpr, traced.parts["origin"]), dict(values))[0], graph)
    states = [graph.node(Kind.STATE, data=index) for index in range(traced.width)]
    values[state] = np.array([graph.add(states[0], origin), *states[1:]], dtype=object)
    values[time], values[later] = np.array(start, dtype=object), np.array(elapsed, dtype=object)
    results = dict(zip(traced.parts, interpreter.run(jaxpr, values)))
    for name in ("rates", "squares", "gauge"):
        if isinstance(results.get(name), Unsupported):
            raise results[name]

    gauge = results["gauge"].item() if "gauge" in results else None
    system = System(
        graph,
        states,
        start,
        [_with_cuts(graph, rate) for rate in results["rates"]],
        list(results["squares"]),
        gauge,
        origin,
        [],
        {},
        (),
        None,
        traced.error_units,
    )
    # A record whose terms have all cancelled limits no step.
    system = system._replace(
        limits=[curves.limits[node] for node in reachable(system.outputs) if node in curves.limits]
    )
    inputs = [node.data[0] for node in reachable(system.outputs) if node.kind is Kind.INPUT]
    tables = {lookup.table.number for lookup in inputs if isinstance(lookup, Lookup) and lookup.table}
    used = {number: entries for number, entries in constants.items() if number in inputs}
    prelude = (
        only(jaxpr, *hoisted) if any(number >= len(numbered) - len(hoisted) for number in (*used, *tables)) else None
    )
    return system._replace(constants=used, tables=tuple(sorted(tables)), prelude=prelude)


def _with_cuts(graph: Graph, rate: Node) -> Node:
    """A minor force is cut short only where it adds straight to a rate, since there its error is known."""
    if rate.kind is not Kind.SUM:
        return rate
    return graph.total(
        (weight, graph.node(Kind.CUT, term.operands, term.data) if term.kind is Kind.MINOR else term)
        for weight, term in zip(rate.data, rate.operands)
    )


def _origin(value: Any, graph: Graph) -> Node:
    """The loop can add it to the state only if it is linear in the constants."""
    if isinstance(value, Unsupported):
        return graph.zero
    linear = all(node.kind in (Kind.ONE, Kind.INPUT, Kind.SUM) for node in reachable([value.item()]))
    return value.item() if linear else graph.zero


def _hoisted(traced: Traced, interpreter: Interpreter) -> list[Any]:
    """The variables that depend on parameters alone, by more than arithmetic. Any primitive may compute those."""
    *arrays, time, later, state = traced.jaxpr.invars
    changing, by_parameters, hoisted = {time, later, state}, {*arrays, *traced.hidden}, []
    for equation in traced.jaxpr.eqns:
        inputs: list[Any] = [variable for variable in equation.invars if not isinstance(variable, Literal)]
        if changing.intersection(inputs):
            changing.update(equation.outvars)
        elif by_parameters.intersection(inputs) and not equation.effects:
            by_parameters.update(equation.outvars)
            summed = equation.primitive.name in ("reduce_sum", "dot_general") and inputs[0].aval.size > _MOST_SUMMED
            if summed or not interpreter.is_arithmetic(equation):
                hoisted += equation.outvars
    return hoisted
