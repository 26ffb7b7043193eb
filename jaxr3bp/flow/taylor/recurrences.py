"""The Taylor coefficients of a system, as a straight list of sums of products."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from .curves import Lookup
from .graph import Differentiator, Kind, Node, Unsupported
from .system import System, reachable
from .tails import Combination, Series, Tails

_MOST_TERMS = 2_000_000
_HUGE = 1e300
# The rate at which each function's tail dies away, in its argument.
_DECAYS = {"exp": 1.0, "logistic": 1.0, "tanh": 2.0}


class Row(NamedTuple):
    """One number for each lane. A `wide` row has one for each column too."""

    number: int
    wide: bool = False


ONE = Row(0)
DIRECTION, ELAPSED = 1, 3  # the numbers of their rows


class Scaled(NamedTuple):
    weight: float
    row: Row


_UNIT = Scaled(1.0, ONE)
Coefficient = Scaled | None  # None is zero
Term = tuple[float, Row, Row]  # only its second row may be wide


class Instruction(NamedTuple):
    """`target` = `operation`(the sum of the terms, `other`)."""

    target: Row
    terms: tuple[Term, ...]
    operation: str
    other: Row


class Recurrences(NamedTuple):
    """The first rows are `ONE`, the direction, the start time, the elapsed time, the state and the constants.

    The first wide rows are the tangents of the state, of the start time if it moves, and of the constants that move.
    """

    head: list[Instruction]  # give the arguments of the lookups
    lookups: list[tuple[Lookup, list[Coefficient], int]]  # each with its arguments, and its first row
    body: list[Instruction]
    rows: tuple[int, int]  # how many are narrow, and how many wide
    states: list[list[Coefficient]]  # one whose rate is another state has one term more
    tangents: list[list[Coefficient]]
    squares: list[list[Coefficient]]
    square_tangents: list[list[Coefficient]]
    gauges: list[list[Coefficient]]
    cuts: list[list[Coefficient]]  # the last two terms that each of `System.cuts` adds to its state, the last first
    # A step may not exceed one over the first, nor one over the root of the second.
    hazards: list[list[Coefficient]]

    @property
    def terms(self) -> int:
        return sum(len(instruction.terms) for instruction in self.body)


def recurrences(system: System, order: int, moving: list[Node] | None) -> Recurrences:
    """With `moving` inputs, which may be none, also the tangents in those and in the state."""
    try:
        with system.graph.draft():
            return _Writer(system, order, moving).write()
    except RecursionError:
        raise Unsupported("its operations are nested too deeply") from None


class _Writer:
    def __init__(self, system: System, order: int, moving: list[Node] | None):
        graph, states = system.graph, system.states
        self._system, self._graph, self._order = system, graph, order
        self._direction, *times = (graph.node(Kind.INPUT, data=name) for name in ("direction", "start", "elapsed"))
        inputs = [graph.one, self._direction, *times, *states, *system.parameters]
        self._rates, self._squares = dict(zip(states, system.rates)), list(system.squares)
        seeds = {}
        if moving is not None:
            seeds = {node: graph.node(node.kind, data=node.data, wide=True) for node in (*states, *moving)}
            tangent = Differentiator(graph, seeds)
            # Each node after its operands, so that no recursion is deep.
            for node in reachable([*system.rates, *system.squares]):
                if not node.steady:
                    tangent(node)
            self._rates |= {seeds[state]: tangent(rate) for state, rate in zip(states, system.rates)}
            self._squares += map(tangent, system.squares)
        self._gauges = [] if system.gauge is None else [system.gauge]
        self._tails = Tails(graph, [*self._rates.values(), *self._squares, *self._gauges])
        self._values: dict[Node, Coefficient] = {node: Scaled(1.0, Row(at)) for at, node in enumerate(inputs)}
        self._values |= {node: Scaled(1.0, Row(at, True)) for at, node in enumerate(seeds.values())}
        self._rows, self._terms = [len(inputs), len(seeds)], 0
        self._coefficients: dict[tuple[Series, int], Coefficient] = {}
        self._written: dict[Any, Row] = {}
        self._instructions: list[Instruction] = []
        self._lookups: dict[Lookup, int] = {}
        self._velocities = {rate for rate in self._rates.values() if rate.kind is Kind.STATE}

    def write(self) -> Recurrences:
        system, order, width = self._system, self._order, len(self._system.rates)
        inputs = [node for node in reachable(system.outputs) if node.kind is Kind.INPUT]
        lookups = []
        for lookup in dict.fromkeys(node.data[0] for node in inputs if isinstance(node.data[0], Lookup)):
            lookups.append((lookup, list(map(self._value, lookup.arguments)), self._rows[0]))
            self._lookups[lookup] = self._rows[0]
            self._rows[0] += lookup.size
        head, self._instructions = self._instructions, []
        # In rising order, and each node after its operands, so that no recursion is deep.
        for node in reachable([*self._rates.values(), *self._squares, *self._gauges]):
            if node in self._tails.kept or node.kind in (Kind.POWER, Kind.FUNCTION):
                self._value(node)
        kept = [node for node in self._tails.nodes if node.kind is Kind.FUNCTION]
        for k in range(1, order):
            for node in (*self._rates, *(kept if k < order - 1 else ())):
                self._coefficient(node, k)

        def series(node: Node, terms: int) -> list[Coefficient]:
            return [self._coefficient(node, k) for k in range(terms)]

        states = [series(state, order + (rate.kind is Kind.STATE)) for state, rate in self._rates.items()]
        squares = [series(square, order - 1) for square in self._squares]
        gauges, bodies = [series(gauge, order) for gauge in self._gauges], len(system.squares)
        cuts = [
            [_scaled(weight / k, self._coefficient(cut, k - 1)) for k in (cut.data, cut.data - 1)]
            for _, weight, cut in system.cuts
        ]
        hazards = [[hazard] for hazard in self._hazards()]
        outputs = states[:width], states[width:], squares[:bodies], squares[bodies:], gauges, cuts, hazards
        return Recurrences(head, lookups, self._instructions, (self._rows[0], self._rows[1]), *outputs)

    def _emit(
        self, terms: Iterable[tuple[float, Coefficient, Coefficient]], operation: str = "mul", other: Coefficient = None
    ) -> Coefficient:
        """`operation` of a sum of products and of `other`. With neither it is the sum itself."""
        scale, other_row = 1.0, ONE
        if operation == "mul" and other is not None:
            scale, other_row = other
        elif other is not None:
            other_row = self._row(other)
        weights: dict[tuple[Row, Row], float] = {}
        for weight, left, right in terms:
            if left is not None and right is not None:
                low, high = sorted((left.row, right.row), key=lambda row: row[::-1])
                weights[low, high] = weights.get((low, high), 0.0) + scale * weight * left.weight * right.weight
        merged = tuple((weight, *rows) for rows, weight in weights.items() if weight)
        if operation == "mul" and not merged:
            return None
        if operation == "mul" and len(merged) == 1 and merged[0][1] == other_row == ONE:
            return Scaled(merged[0][0], merged[0][2])
        return Scaled(1.0, self._instruction(merged, operation, other_row))

    def _instruction(self, terms: tuple[Term, ...], operation: str, other: Row) -> Row:
        key = terms, operation, other
        if key not in self._written:
            wide = any(term[2].wide for term in terms)
            self._written[key] = Row(self._rows[wide], wide)
            self._instructions.append(Instruction(self._written[key], *key))
            self._rows[wide] += 1
            self._terms += len(terms)
            if self._terms > _MOST_TERMS:
                raise Unsupported(f"its recurrences have over {_MOST_TERMS:,} terms")
        return self._written[key]

    def _row(self, value: Coefficient) -> Row:
        if value is not None and value.weight == 1:
            return value.row
        return self._instruction(() if value is None else ((value.weight, ONE, value.row),), "mul", ONE)

    def _apply(self, operation: str, first: Coefficient, second: Coefficient = _UNIT) -> Coefficient:
        return self._emit([(1.0, _UNIT, first)], operation, Scaled(1.0, self._row(second)))

    def _times(self, first: Coefficient, second: Coefficient) -> Coefficient:
        return self._emit([(1.0, first, second)])

    def _value(self, node: Node) -> Coefficient:
        if node not in self._values:
            self._values[node] = self._evaluate(node)
        return self._values[node]

    def _evaluate(self, node: Node) -> Coefficient:
        match node.kind:
            case Kind.INPUT:
                lookup, entry = node.data
                return Scaled(1.0, Row(self._lookups[lookup] + entry))
            case Kind.SUM | Kind.PRODUCT:
                terms = zip(node.data, node.operands) if node.kind is Kind.SUM else [(1.0, node)]
                return self._emit(
                    (weight, *map(self._value, term.operands if term.kind is Kind.PRODUCT else (self._graph.one, term)))  # type: ignore[misc]
                    for weight, term in terms
                )
            case Kind.POWER:
                return self._power_value(node)
            case Kind.FUNCTION:
                return self._apply(node.data, *map(self._value, node.operands))
        return self._value(node.operands[node.kind is Kind.REBASED])

    def _inverse(self, power: Node) -> Coefficient:
        return self._apply("inverse_or_zero" if power.data[1] else "inverse", self._value(power.operands[0]))

    def _power_value(self, node: Node) -> Coefficient:
        exponent = node.data[0]
        base = self._inverse(node) if exponent < 0 else self._value(node.operands[0])
        whole, part = divmod(abs(exponent), 1)
        if part not in (0, 0.5) or whole > 8:
            return self._apply("pow", base, Scaled(abs(exponent), ONE))
        value = self._apply("sqrt", base) if part else _UNIT
        for _ in range(int(whole)):
            value = self._times(value, base)
        return value

    def _coefficient(self, node: Node, k: int) -> Coefficient:
        if k == 0 or node.steady:
            return None if k else self._value(node)
        weight, series = self._tails.of(node)
        return _scaled(weight, self._of_series(series, k))

    def _of_series(self, series: Series, k: int) -> Coefficient:
        """For k from 1 up."""
        if (series, k) not in self._coefficients:
            found = self._emit(self._terms_of(series, k)) if isinstance(series, Combination) else self._recur(series, k)
            self._coefficients[series, k] = found
        return self._coefficients[series, k]

    def _terms_of(self, series: Combination, k: int) -> list[tuple[float, Coefficient, Coefficient]]:
        terms = [
            (weight, self._of_series(left, j), self._of_series(right, k - j))
            for (left, right), weight in series.interiors.items()
            for j in range(1, k)
        ]
        for part, factor in series.linear.items():
            if (coefficient := self._of_series(part, k)) is not None:
                terms.append((1.0, self._value(factor), coefficient))
        return terms

    def _recur(self, node: Node, k: int) -> Coefficient:
        coefficient = self._coefficient
        if node.kind is Kind.STATE:
            return self._integrate(node, k)
        if node.kind is Kind.POLYNOMIAL:
            return self._value(node.operands[k]) if k < len(node.operands) else None
        if node.kind is Kind.CUT:
            return coefficient(node.operands[0], k) if k < node.data else None
        if node.kind is Kind.POWER:
            (base,), exponent = node.operands, node.data[0]
            terms = [((exponent * (k - j) - j) / k, coefficient(base, k - j), coefficient(node, j)) for j in range(k)]
            return self._emit(terms, "mul", self._inverse(node))
        return self._emit(
            (j / k, change, coefficient(self._graph.slope(node, index), k - j))
            for index, argument in enumerate(node.operands)
            for j in range(1, k + 1)
            if (change := coefficient(argument, j)) is not None
        )

    def _integrate(self, state: Node, k: int) -> Coefficient:
        rate = self._rates[state]
        if k > 1 and not rate.steady and rate not in self._tails.kept:
            weight, series = self._tails.of(rate)
            if isinstance(series, Combination):
                # Of a velocity, the row holds the position's coefficient, which most products read.
                ahead = k + 1 if state in self._velocities else 1
                terms = [(own * weight / (k * ahead), *pair) for own, *pair in self._terms_of(series, k - 1)]
                return _scaled(ahead, self._emit(terms))  # type: ignore[arg-type]
        found = self._coefficient(rate, k - 1)
        return found and Scaled(found.weight / k, found.row)

    def _hazards(self) -> list[Coefficient]:
        """What the last terms of a series cannot show: a kink ahead, or a function that is about to rise from nothing.

        The series of √(u²) is u's own, and runs on through zero. So no step may reach a zero of a root's base.
        """
        rates, bends = list(map(self._value, self._system.limits)), []
        for node in self._tails.nodes:
            name = node.data if node.kind is Kind.FUNCTION else None
            root = name in ("pow", "cbrt", "atan2") or (node.kind is Kind.POWER and node.data[0] % 1)
            if not (root or name in _DECAYS) or (base := node.operands[0]).steady:
                continue
            value, from_zero = self._value(base), []
            if name in _DECAYS:
                decay = _DECAYS[name]
                reach = _scaled(decay, self._apply("tail_reach", _scaled(decay, value)))
            elif name is None and not node.data[1]:
                reach = self._inverse(node)
            else:
                # The jump of atan2 lies at a simple zero, which the sum of both bounds must not reach either.
                reach = _scaled(2.0 if name == "atan2" else 1.0, self._apply("inverse_or_zero", value))
                later = [self._coefficient(base, k) for k in range(1, self._order - 1)]
                from_zero = [(_HUGE, self._apply("is_zero", value), self._emit((1.0, each, each) for each in later))]
            rates.append(self._emit([(-1.0, self._coefficient(base, 1), reach)], "mul", self._value(self._direction)))
            bends.append(self._emit([(-1.0, self._coefficient(base, 2), reach), *from_zero]))
        return [self._largest(rates), self._largest(bends)]

    def _largest(self, values: list[Coefficient]) -> Coefficient:
        largest: Coefficient = None
        for value in filter(None, values):
            largest = value if largest is None else self._apply("max", value, largest)
        return largest


def _scaled(weight: float, value: Coefficient) -> Coefficient:
    return value and Scaled(weight * value.weight, value.row)
