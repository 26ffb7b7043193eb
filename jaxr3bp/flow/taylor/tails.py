"""What a sum of products does beyond order zero, with as few convolutions as can be found.

Coefficient k of a·b is a₀·b_k + a_k·b₀ and the *interior* sum of a_j·b_(k-j) over 0 < j < k. The interior does not see
a constant that is added to a or b. So the squared distances to both primaries share one, and a·b + (a + 1)·c needs one.
"""

import collections
import itertools
from collections.abc import Iterator
from typing import TypeAlias

from .graph import Graph, Kind, Node

_SELF_STANDING = (Kind.STATE, Kind.POWER, Kind.FUNCTION, Kind.POLYNOMIAL, Kind.CUT)


class Combination:
    """Beyond order zero: steady nodes times other series, and numbers times interiors."""

    def __init__(self, serial: int, linear: dict["Series", Node], interiors: dict["Pair", float]):
        self.serial, self.linear, self.interiors = serial, linear, interiors


# One whose coefficients are kept.
Series: TypeAlias = Node | Combination
Pair: TypeAlias = tuple[Series, Series]
_Interior: TypeAlias = tuple[Node, Series, Series]  # with its steady factor


def series_nodes(graph: Graph, outputs: list[Node]) -> Iterator[tuple[Node, list[Node]]]:
    """Each changing node that the outputs need, with the changing nodes that its recurrence reads."""
    seen = {node: None for node in outputs if not node.steady}
    waiting = list(seen)
    while waiting:
        node = waiting.pop()
        read = list(node.operands)
        if node.kind is Kind.FUNCTION:
            read += [graph.slope(node, index) for index, each in enumerate(node.operands) if not each.steady]
        read = [each for each in read if not each.steady]
        yield node, read
        waiting += [each for each in dict.fromkeys(read) if each not in seen]
        seen.update(dict.fromkeys(read))


class Tails:
    def __init__(self, graph: Graph, outputs: list[Node]):
        self._graph, self._serials = graph, itertools.count(-1, -1)
        self._tails: dict[Node, tuple[float, Series]] = {}
        self._made: dict[object, Combination] = {}
        self._combinations: list[Combination] = []
        self.nodes: list[Node] = []
        self.kept: set[Node] = set()
        readers: collections.Counter[Node] = collections.Counter()
        for node, read in series_nodes(graph, outputs):
            self.nodes.append(node)
            readers.update(read)
            if node.kind in (Kind.POWER, Kind.FUNCTION, Kind.CUT) or (node.kind is Kind.PRODUCT and len(read) == 2):
                self.kept.update(read)
        self.kept.update(node for node, count in readers.items() if count > 1 and node.kind is Kind.SUM)
        self.nodes.sort(key=lambda node: node.serial)
        for node in self.nodes:
            if node in self.kept or node in outputs:
                self.of(node)
        self._share()

    def of(self, node: Node) -> tuple[float, Series]:
        """The node beyond order zero, as a multiple of a series."""
        if node.kind in _SELF_STANDING:
            return 1.0, node
        if node not in self._tails:
            linear: dict[Series, list[Node]] = collections.defaultdict(list)
            interiors: list[_Interior] = []
            self._open(node, self._graph.one, linear, interiors)
            pairs = self._factored(interiors, linear)
            self._tails[node] = self._combine(
                {series: self._graph.add(*parts) for series, parts in linear.items()}, pairs
            )
        return self._tails[node]

    def _collect(self, node: Node, factor: Node, linear: dict[Series, list[Node]], interiors: list[_Interior]) -> None:
        if node.kind in _SELF_STANDING or node in self.kept:
            weight, series = self.of(node)
            linear[series].append(self._graph.scaled(weight, factor))
        elif not node.steady:
            self._open(node, factor, linear, interiors)

    def _open(self, node: Node, factor: Node, linear: dict[Series, list[Node]], interiors: list[_Interior]) -> None:
        graph, first = self._graph, node.operands[0]
        if node.kind is Kind.SUM:
            for weight, term in zip(node.data, node.operands):
                self._collect(term, graph.scaled(weight, factor), linear, interiors)
        elif node.kind is not Kind.PRODUCT:
            self._collect(first, factor, linear, interiors)
        elif first.steady:
            self._collect(node.operands[1], graph.product(factor, first), linear, interiors)
        else:
            for one, other in (node.operands, node.operands[::-1]):
                self._collect(one, graph.product(factor, graph.value(other)), linear, interiors)
            (weight, left), (other_weight, right) = map(self.of, node.operands)
            interiors.append((graph.scaled(weight * other_weight, factor), left, right))

    def _factored(self, interiors: list[_Interior], linear: dict[Series, list[Node]]) -> dict[Pair, float]:
        """Takes out common factors. An interior with a steady factor that is no number moves to `linear`."""
        graph = self._graph
        pairs: dict[Pair, float] = {}
        while interiors:
            counts = collections.Counter(series for _, *pair in interiors for series in dict.fromkeys(pair))
            common, count = counts.most_common(1)[0]
            if count == 1:
                break
            others: dict[Series, Node] = {}
            for factor, left, right in (each for each in interiors if common in each[1:]):
                other = right if left is common else left
                others[other] = graph.add(others.get(other, graph.zero), factor)
            interiors = [each for each in interiors if common not in each[1:]]
            weight, series = self._combine(others, {})
            pair = _ordered(common, series)
            pairs[pair] = pairs.get(pair, 0.0) + weight
        for factor, left, right in interiors:
            number, powers = factor.literal, [each for each in (left, right) if _is_power(each)]
            if number is None and powers and not factor.wide:
                # The three axes of an inverse square share its power, so that is scaled once for all.
                left = right if powers[0] is left else left
                number, right = self._combine({powers[0]: factor}, {})
            pair = _ordered(left, right)
            if number is None:
                linear[self._combine({}, {pair: 1.0})[1]].append(factor)
            else:
                pairs[pair] = pairs.get(pair, 0.0) + number
        return pairs

    def _combine(self, linear: dict[Series, Node], interiors: dict[Pair, float]) -> tuple[float, Series]:
        """One `Combination` for all that are equal but for their sign, and none for a plain multiple of a series."""
        graph = self._graph
        linear = {series: linear[series] for series in sorted(linear, key=_serial) if linear[series] is not graph.zero}
        first = next(iter(linear.values()), graph.one)
        if len(linear) == 1 and not interiors and first.literal is not None:
            return first.literal, next(iter(linear))
        sign = -1.0 if first.kind is Kind.SUM and first.data[0] < 0 else 1.0
        linear = {series: graph.scaled(sign, factor) for series, factor in linear.items()}
        interiors = {pair: sign * weight for pair, weight in interiors.items() if weight}
        key = frozenset(linear.items()), frozenset(interiors.items())
        if key not in self._made:
            self._made[key] = Combination(next(self._serials), linear, interiors)
            self._combinations.append(self._made[key])
        return sign, self._made[key]

    def _share(self) -> None:
        """Interiors that the same combinations hold, in the same proportions, are summed once."""
        users: dict[Pair, list[Combination]] = collections.defaultdict(list)
        for combination in self._combinations:
            for pair in combination.interiors:
                users[pair].append(combination)
        groups: dict[tuple[tuple[Combination, float], ...], dict[Pair, float]] = collections.defaultdict(dict)
        for pair, holders in users.items():
            if len(holders) > 1:
                weight = holders[0].interiors[pair]
                groups[tuple((each, each.interiors.pop(pair) / weight) for each in holders)][pair] = weight
        for shares, interiors in groups.items():
            shared = Combination(next(self._serials), {}, interiors)
            for holder, share in shares:
                holder.linear[shared] = self._graph.number(share)


def _is_power(series: Series) -> bool:
    return isinstance(series, Node) and series.kind is Kind.POWER


def _serial(series: Series) -> int:
    return series.serial


def _ordered(left: Series, right: Series) -> Pair:
    return (left, right) if left.serial <= right.serial else (right, left)
