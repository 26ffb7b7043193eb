"""A field as a graph of scalar operations, in which equal expressions are one node."""

import contextlib
import enum
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

_MOST_NODES = 200_000


class Unsupported(Exception):
    """The field has no Taylor recurrences. The message names the cause, as in "it has a callback"."""


class Kind(enum.Enum):
    ONE = enum.auto()
    INPUT = enum.auto()  # a number that the loop supplies, or that a table does
    STATE = enum.auto()  # its series follows from its rate's
    SUM = enum.auto()  # `data` holds the weights
    PRODUCT = enum.auto()  # a steady operand stands first
    POWER = enum.auto()  # `data` holds the exponent, and whether 1 / 0 counts as zero
    FUNCTION = enum.auto()  # `data` holds its name
    POLYNOMIAL = enum.auto()  # its operands are its coefficients in the time since the step began
    VALUE = enum.auto()  # its operand's, when the step begins
    REBASED = enum.auto()  # the first operand's series, with the second as a more exact value
    MINOR = enum.auto()  # its operand, for which `data` terms would do
    CUT = enum.auto()  # the first `data` terms of its operand
    FROZEN = enum.auto()  # its operand, with no derivative in the inputs


class Node:
    """A `steady` node does not change during a step. A `wide` one is a tangent, with a value for each column."""

    __slots__ = ("data", "kind", "operands", "serial", "steady", "wide")

    def __init__(self, kind: Kind, operands: tuple["Node", ...], data: Any, serial: int, steady: bool, wide: bool):
        self.kind, self.operands, self.data = kind, operands, data
        self.serial, self.steady, self.wide = serial, steady, wide

    @property
    def literal(self) -> float | None:
        """Its value, if that is known while tracing."""
        if self.kind is Kind.ONE:
            return 1.0
        if self.kind is Kind.SUM and all(operand.kind is Kind.ONE for operand in self.operands):
            return sum(self.data, 0.0)
        return None


class Graph:
    """Builds nodes in a normal form, so that the ways to write one force give the same few products."""

    def __init__(self) -> None:
        self._nodes: dict[Any, Node] = {}
        self._slopes: dict[tuple[Node, int], Node] = {}
        self.remembered: dict[Any, Node] = {}  # for builders of large expressions
        self.one, self.zero = self.node(Kind.ONE), self.node(Kind.SUM, (), ())
        # For each polynomial: its derivative in the time that it is a function of, and that time.
        self.derivatives: dict[Node, tuple[Callable[[], Node], Node]] = {}

    def node(self, kind: Kind, operands: tuple[Node, ...] = (), data: Any = None, *, wide: bool = False) -> Node:
        key = kind, operands, data, wide
        if key not in self._nodes:
            if len(self._nodes) >= _MOST_NODES:
                raise Unsupported(f"it has over {_MOST_NODES:,} operations")
            changes = kind in (Kind.STATE, Kind.POLYNOMIAL) or not all(each.steady for each in operands)
            wide = wide or any(each.wide for each in operands)
            self._nodes[key] = Node(kind, operands, data, len(self._nodes), kind is Kind.VALUE or not changes, wide)
        return self._nodes[key]

    @contextlib.contextmanager
    def draft(self) -> Iterator[None]:
        """Forgets the nodes made inside. Their order sets that of sums, so no earlier use may leave a mark on it."""
        kept: list[Any] = [
            (table, table.copy()) for table in (self._nodes, self._slopes, self.derivatives, self.remembered)
        ]
        try:
            yield
        finally:
            for table, before in kept:
                table.clear()
                table.update(before)

    def number(self, value: float) -> Node:
        return self.total([(value, self.one)])

    def total(self, terms: Iterable[tuple[float, Node]], *, flatten: bool = True) -> Node:
        weights: dict[Node, float] = {}
        for weight, term in terms:
            opened = term.kind is Kind.SUM and (flatten or len(term.operands) < 2)
            for own, part in zip(term.data, term.operands) if opened else [(1.0, term)]:
                weights[part] = weights.get(part, 0.0) + weight * own
        parts = sorted((part for part, weight in weights.items() if weight), key=lambda part: part.serial)
        if len(parts) == 1 and weights[parts[0]] == 1:
            return parts[0]
        return self.node(Kind.SUM, tuple(parts), tuple(float(weights[part]) for part in parts))

    def add(self, *terms: Node) -> Node:
        return self.total((1.0, term) for term in terms)

    def subtract(self, first: Node, second: Node) -> Node:
        return self.total([(1.0, first), (-1.0, second)])

    def scaled(self, weight: float, node: Node) -> Node:
        return self.total([(weight, node)])

    def product(self, first: Node, second: Node) -> Node:
        """Numbers and steady factors move to the front, so that only the changing factors need a convolution."""
        for number, other in ((first, second), (second, first)):
            if number.literal is not None:
                return self.scaled(number.literal, other)
        (weight, factor, core), (other_weight, other_factor, other_core) = map(self._factors, (first, second))
        whole = self._pair(self._pair(factor, other_factor), self._series_product(core, other_core))
        return self.total([(weight * other_weight, whole)], flatten=False)

    def quotient(self, first: Node, second: Node) -> Node:
        return self.product(first, self.power(second, -1.0))

    def power(self, base: Node, exponent: float) -> Node:
        whole = exponent % 1 == 0
        if exponent in (0, 1):
            return base if exponent else self.one
        if base.literal is not None:
            return self.number(_real_power(base.literal, exponent))
        if base.kind is Kind.POWER and (whole or base.data[0] % 1):
            return self.power(base.operands[0], base.data[0] * exponent)
        if whole and exponent > 0:
            half = self.power(base, exponent // 2)
            return self.product(self.product(half, half), base if exponent % 2 else self.one)
        if whole and not base.steady and (parts := self._factors(base))[2] is not base:
            factor = self.power(self.scaled(parts[0], parts[1]), exponent)
            return self.product(factor, self.power(parts[2], exponent))
        return self.node(Kind.POWER, (base,), (float(exponent), exponent > 0))

    def function(self, name: str, *arguments: Node) -> Node:
        return self.node(Kind.FUNCTION, arguments, name)

    def value(self, node: Node) -> Node:
        return node if node.steady else self.node(Kind.VALUE, (node,))

    def polynomial(self, coefficients: Iterable[Node]) -> Node:
        return self.node(Kind.POLYNOMIAL, tuple(coefficients))

    def _factors(self, node: Node) -> tuple[float, Node, Node]:
        """A number, a steady node and a changing one. Either node may be `one`."""
        weight = 1.0
        if node.kind is Kind.SUM and len(node.operands) == 1:
            weight, node = node.data[0], node.operands[0]
        elif node.kind is Kind.SUM and node.data[0] < 0:
            weight, node = -1.0, self.node(Kind.SUM, node.operands, tuple(-each for each in node.data))
        if node.steady:
            return weight, node, self.one
        if node.kind is Kind.PRODUCT and node.operands[0].steady:
            return weight, node.operands[0], node.operands[1]
        return weight, self.one, node

    def _pair(self, first: Node, second: Node) -> Node:
        if self.one in (first, second):
            return second if first is self.one else first
        return self.node(Kind.PRODUCT, tuple(sorted((first, second), key=lambda each: (not each.steady, each.serial))))

    def _series_product(self, first: Node, second: Node) -> Node:
        (base, exponent), (other_base, other_exponent) = (
            (each.operands[0], each.data[0]) if each.kind is Kind.POWER else (each, 1.0) for each in (first, second)
        )
        if base is other_base and Kind.POWER in (first.kind, second.kind):
            return self.power(base, exponent + other_exponent)
        return self._pair(first, second)

    def slope(self, node: Node, index: int) -> Node:
        """The derivative of a function in one of its arguments. It may hold the function's own node."""
        if (node, index) not in self._slopes:
            self._slopes[node, index] = _SLOPES[node.data][index](self, node, *node.operands)
        return self._slopes[node, index]


def _real_power(base: float, exponent: float) -> float:
    try:
        return math.pow(base, exponent)
    except (ValueError, OverflowError):
        return math.nan if base < 0 else math.inf


def _square_plus(graph: Graph, sign: float, node: Node, constant: float) -> Node:
    return graph.total([(sign, graph.product(node, node)), (constant, graph.one)])


def _rebased(graph: Graph, series: Node, value: Node) -> Node:
    """For a slope that rounds to zero in the tails, where its series would then hide the coming rise."""
    return series if series.steady else graph.node(Kind.REBASED, (series, value))


def _tanh_slope(graph: Graph, own: Node, u: Node) -> Node:
    exact = graph.power(graph.function("cosh", graph.value(u)), -2)
    return _rebased(graph, _square_plus(graph, -1, own, 1), exact)


def _logistic_slope(graph: Graph, own: Node, u: Node) -> Node:
    exact = graph.product(graph.value(own), graph.function("logistic", graph.scaled(-1, graph.value(u))))
    return _rebased(graph, graph.subtract(own, graph.product(own, own)), exact)


def _bell(graph: Graph, u: Node) -> Node:
    return graph.scaled(2 / math.sqrt(math.pi), graph.function("exp", _square_plus(graph, -1, u, 0)))


def _over_radius_squared(graph: Graph, top: Node, y: Node, x: Node) -> Node:
    return graph.quotient(top, graph.add(graph.product(x, x), graph.product(y, y)))


# For each function of `jax.lax`, its slope in each argument, from (graph, the function's node, *arguments).
_SLOPES: dict[str, tuple[Callable[..., Node], ...]] = {
    "exp": (lambda g, own, u: own,),
    "expm1": (lambda g, own, u: g.function("exp", u),),
    "log": (lambda g, own, u: g.power(u, -1),),
    "log1p": (lambda g, own, u: g.power(g.add(u, g.one), -1),),
    "cbrt": (lambda g, own, u: g.scaled(1 / 3, g.quotient(own, u)),),
    "sin": (lambda g, own, u: g.function("cos", u),),
    "cos": (lambda g, own, u: g.scaled(-1, g.function("sin", u)),),
    "tan": (lambda g, own, u: _square_plus(g, 1, own, 1),),
    "asin": (lambda g, own, u: g.power(_square_plus(g, -1, u, 1), -0.5),),
    "acos": (lambda g, own, u: g.scaled(-1, g.power(_square_plus(g, -1, u, 1), -0.5)),),
    "atan": (lambda g, own, u: g.power(_square_plus(g, 1, u, 1), -1),),
    "sinh": (lambda g, own, u: g.function("cosh", u),),
    "cosh": (lambda g, own, u: g.function("sinh", u),),
    "tanh": (_tanh_slope,),
    "asinh": (lambda g, own, u: g.power(_square_plus(g, 1, u, 1), -0.5),),
    "acosh": (lambda g, own, u: g.power(_square_plus(g, 1, u, -1), -0.5),),
    "atanh": (lambda g, own, u: g.power(_square_plus(g, -1, u, 1), -1),),
    "logistic": (_logistic_slope,),
    "erf": (lambda g, own, u: _bell(g, u),),
    "erfc": (lambda g, own, u: g.scaled(-1, _bell(g, u)),),
    "atan2": (
        lambda g, own, y, x: _over_radius_squared(g, x, y, x),
        lambda g, own, y, x: _over_radius_squared(g, g.scaled(-1, y), y, x),
    ),
    "pow": (
        lambda g, own, x, y: g.product(y, g.quotient(own, x)),
        lambda g, own, x, y: g.product(own, g.function("log", x)),
    ),
}
FUNCTIONS = tuple(_SLOPES)


class Differentiator:
    """The variational equations, as more nodes of the same graph. `seeds` holds the tangent of each moving input."""

    def __init__(self, graph: Graph, seeds: dict[Node, Node]):
        self._graph, self._known = graph, dict(seeds)

    def __call__(self, node: Node) -> Node:
        if node not in self._known:
            self._known[node] = self._derive(node)
        return self._known[node]

    def _derive(self, node: Node) -> Node:
        graph, operands = self._graph, node.operands
        match node.kind:
            case Kind.SUM:
                return graph.total(zip(node.data, map(self, operands)))
            case Kind.PRODUCT:
                return graph.add(*(graph.product(one, self(other)) for one, other in (operands, operands[::-1])))
            case Kind.POWER if (change := self(operands[0])) is not graph.zero:
                exponent, soft = node.data
                lower = graph.node(Kind.POWER, operands, (exponent - 1, soft))
                return graph.scaled(exponent, graph.product(lower, change))
            case Kind.FUNCTION:
                changes = [(index, self(each)) for index, each in enumerate(operands) if self(each) is not graph.zero]
                return graph.add(*(graph.product(graph.slope(node, index), change) for index, change in changes))
            case Kind.POLYNOMIAL if node in graph.derivatives:
                derivative, time = graph.derivatives[node]
                return graph.zero if self(time) is graph.zero else graph.product(derivative(), self(time))
            case Kind.CUT if self(operands[0]) is not graph.zero:
                return graph.node(Kind.CUT, (self(operands[0]),), node.data)
            case Kind.REBASED | Kind.MINOR:
                return self(operands[0])
        return graph.zero
