"""The types of a stored field. Each reads its part of the metadata, or says what is wrong with it."""

import dataclasses
import json
import reprlib
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple, NoReturn, Protocol

import numpy as np

from ...core.errors import InputError
from .archive import Archive, ArrayLayout, Damage


class Place(NamedTuple):
    """Where a field stands, and the lengths that the named axes of its record have taken so far."""

    reader: "Reader"
    path: str
    sizes: dict[str, tuple[int, ...]]

    def inside(self, step: str) -> "Place":
        return self._replace(path=self.path + step)

    def refuse(self, wanted: str, found: Any) -> NoReturn:
        raise Damage(f"{self.path} must be {wanted}, not {reprlib.repr(found)}")


class Field(Protocol):
    def read(self, node: Any, place: Place) -> Any: ...


class StoredKind(NamedTuple):
    """How one class is stored."""

    cls: type
    fields: Mapping[str, Field]
    # Given the object, it raises `Damage` if the fields contradict each other.
    check: Callable[[Any], None] | None = None
    # Given the object and the reader, it returns the fields that are computed again and not stored.
    derive: Callable[[Any, "Reader"], dict[str, Any]] | None = None
    # Makes the object from its fields. By default they are set one by one, since most constructors compute theirs.
    build: Callable[..., Any] | None = None
    # Given the object, it returns the one to store in its place.
    trim: Callable[[Any], Any] | None = None
    # The first version of the format that has this kind.
    version: int = 1
    # Fields that a later version added, with that version. One is left out while it has the default of its class.
    added: Mapping[str, int] = {}


class Reader:
    """Reads the records of one file. What the file repeats is read, checked and built once.

    `rebuilds` limits the costly fields that are computed again. With None they are left out.
    """

    def __init__(self, kinds: Mapping[str, StoredKind], arrays: Archive | dict[str, np.ndarray], rebuilds: int | None):
        self.arrays, self._kinds, self._rebuilds = arrays, kinds, rebuilds
        self._records: dict[str, Any] = {}
        self._rebuilt: dict[Hashable, Any] = {}
        self._passed: set[Hashable] = set()

    def layout(self, name: str) -> ArrayLayout:
        if isinstance(self.arrays, Archive):
            return self.arrays.layout(name)
        return ArrayLayout(self.arrays[name].dtype, self.arrays[name].shape)

    def passes(self, name: str, rule: "Rule") -> bool:
        if (name, rule) not in self._passed and np.all(rule.holds(self.arrays[name])):
            self._passed.add((name, rule))
        return (name, rule) in self._passed

    def rebuild(self, key: Hashable, compute: Callable[[], Any]) -> Any:
        if key not in self._rebuilt:
            if len(self._rebuilt) == self._rebuilds:
                raise Damage(f"it asks to rebuild more than {self._rebuilds} parts, too many for a file of its size")
            self._rebuilt[key] = compute()
        return self._rebuilt[key]

    def record(self, node: dict[str, Any], path: str) -> Any:
        key = json.dumps(node)
        if key not in self._records:
            self._records[key] = self._build(self._kinds[node["kind"]], node, path)
        return self._records[key]

    def _build(self, kind: StoredKind, node: dict[str, Any], path: str) -> Any:
        if missing := [name for name in kind.fields if name not in node and name not in kind.added]:
            raise Damage(f"{path} lacks {', '.join(missing)}")
        if unknown := [name for name in node if name != "kind" and name not in kind.fields]:
            raise Damage(f"{path} has the unknown field {reprlib.repr(unknown[0])}")
        place = Place(self, path, {})
        values = {
            name: field.read(node[name], place.inside(f".{name}")) if name in node else getattr(kind.cls, name)
            for name, field in kind.fields.items()
        }
        try:
            result = kind.build(**values) if kind.build else _with_fields(object.__new__(kind.cls), values)
            if kind.check:
                kind.check(result)
            if kind.derive and self._rebuilds is not None:
                _with_fields(result, kind.derive(result, self))
        except (Damage, InputError) as error:
            raise Damage(f"in {path}, {error}") from None
        return result


def _with_fields(result: Any, values: dict[str, Any]) -> Any:
    for name, value in values.items():
        object.__setattr__(result, name, value)
    return result


def _tagged(node: Any, tag: str) -> bool:
    return isinstance(node, dict) and node.keys() == {tag}


def _scalar(node: Any) -> Any:
    """A NumPy number for a node that stands for one, and otherwise the node."""
    is_number = _tagged(node, "scalar") and isinstance(node["scalar"], int | float | str)
    return np.array(node["scalar"])[()] if is_number else node


def _is_real(value: Any) -> bool:
    if isinstance(value, int | np.integer):
        return not isinstance(value, bool) and abs(int(value)) < 2**63
    return isinstance(value, float)


class Rule(NamedTuple):
    """What each number of a field must satisfy."""

    words: str
    holds: Callable[[Any], Any]


ANY = Rule("real", lambda values: True)
FINITE = Rule("finite", np.isfinite)
POSITIVE = Rule("positive", lambda values: values > 0)
NOT_NEGATIVE = Rule("finite and zero or more", lambda values: np.isfinite(values) & (values >= 0))
ASCENDING = Rule("finite and in order", lambda values: np.isfinite(values).all() and (values[1:] >= values[:-1]).all())


@dataclasses.dataclass(frozen=True)
class Array:
    """`shape` is written as in jaxtyping, and an axis has one length throughout its record.

    `holds` is "float64", "integers", "flags", or "real numbers" for a field that users may fill with any of them.
    """

    shape: str
    rule: Rule = FINITE
    holds: str = "float64"

    def read(self, node: Any, place: Place) -> Any:
        if _tagged(node, "array"):
            name = node["array"]
            if not isinstance(name, str) or name not in place.reader.arrays:
                place.refuse("an entry of the archive", name)
            self._check_layout(place.reader.layout(name), place)
            value, passes = place.reader.arrays[name], place.reader.passes(name, self.rule)
        else:
            value = self._written_out(node, place, depth=2 if self.holds == "real numbers" else 0)
            array = np.asarray(value)
            self._check_layout(ArrayLayout(array.dtype, array.shape), place)
            passes = bool(np.all(self.rule.holds(array)))
        if not passes:
            raise Damage(f"{place.path} must be {self.rule.words}")
        return value

    def _written_out(self, node: Any, place: Place, depth: int) -> Any:
        if depth and (isinstance(node, list) or _tagged(node, "list")):
            return _sequence(node, place, lambda item, inner: self._written_out(item, inner, depth - 1))
        return _scalar(node) if _is_real(_scalar(node)) else place.refuse("numbers", node)

    def _check_layout(self, layout: ArrayLayout, place: Place) -> None:
        kinds = {"float64": "f", "integers": "iu", "flags": "b", "real numbers": "fiu"}[self.holds]
        if layout.dtype.kind not in kinds or (self.holds == "float64" and layout.dtype.itemsize != 8):
            raise Damage(f"{place.path} must hold {self.holds}, not {layout.dtype}")
        axes, known = self.shape.split(), dict(place.sizes)
        rest = layout.shape
        wanted: tuple[int, ...] = ()
        for axis in axes:
            count = max(len(layout.shape) - len(axes) + 1, 0) if axis.startswith("*") else 1
            taken, rest = rest[:count], rest[count:]
            wanted += (int(axis),) if axis.isdigit() else place.sizes.setdefault(axis, taken or (-1,) * count)
        if wanted != layout.shape:
            bound = "".join(f" with {axis} = {known[axis]}" for axis in dict.fromkeys(axes) if axis in known)
            raise Damage(f"{place.path} must have the shape ({', '.join(axes)}){bound}, not {layout.shape}")


@dataclasses.dataclass(frozen=True)
class Number:
    """A number in a static field, which unlike an array can be hashed."""

    rule: Rule = FINITE

    def read(self, node: Any, place: Place) -> Any:
        value = _scalar(node)
        if not _is_real(value) or not self.rule.holds(value):
            place.refuse(f"one number, {self.rule.words}", node)
        return value


@dataclasses.dataclass(frozen=True)
class Whole:
    low: int = -(2**31)
    high: int = 2**31

    def read(self, node: Any, place: Place) -> Any:
        value = _scalar(node)
        if not _is_real(value) or isinstance(value, float) or not self.low <= value <= self.high:
            place.refuse(f"a whole number from {self.low} to {self.high}", node)
        return value


class Flag:
    def read(self, node: Any, place: Place) -> Any:
        return _scalar(node) if isinstance(_scalar(node), bool | np.bool_) else place.refuse("true or false", node)


class Text:
    """Any text, or one of `choices`."""

    def __init__(self, *choices: str):
        self.choices = choices

    def read(self, node: Any, place: Place) -> Any:
        value = _scalar(node)
        if not isinstance(value, str) or (self.choices and value not in self.choices):
            place.refuse(" or ".join(self.choices) or "text", node)
        return value


class Setting:
    """The value of a keyword option: None, a flag, a number, text, or a tuple of those."""

    def read(self, node: Any, place: Place) -> Any:
        return _sequence(node, place, self._one) if isinstance(node, list) else self._one(node, place)

    def _one(self, node: Any, place: Place) -> Any:
        return place.refuse("a plain value", node) if isinstance(_scalar(node), list | dict) else _scalar(node)


@dataclasses.dataclass(frozen=True)
class Maybe:
    field: Field

    def read(self, node: Any, place: Place) -> Any:
        return None if node is None else self.field.read(node, place)


@dataclasses.dataclass(frozen=True)
class Many:
    """A tuple or a list of any length."""

    field: Field

    def read(self, node: Any, place: Place) -> Any:
        return _sequence(node, place, self.field.read)


@dataclasses.dataclass(frozen=True)
class Pair:
    first: Field
    second: Field

    def read(self, node: Any, place: Place) -> Any:
        if not isinstance(node, list) or len(node) != 2:
            place.refuse("a pair", node)
        return self.first.read(node[0], place.inside("[0]")), self.second.read(node[1], place.inside("[1]"))


class Record:
    """An object of one of these kinds."""

    def __init__(self, *kinds: str):
        self.kinds = kinds

    def read(self, node: Any, place: Place) -> Any:
        if not isinstance(node, dict) or node.get("kind") not in self.kinds:
            found = node.get("kind", node) if isinstance(node, dict) else node
            place.refuse(f"a record of the kind {' or '.join(self.kinds)}", found)
        return place.reader.record(node, place.path)


def _sequence(node: Any, place: Place, read: Callable[[Any, Place], Any]) -> Any:
    items = node["list"] if _tagged(node, "list") else node
    if not isinstance(items, list):
        place.refuse("a sequence", node)
    values = [read(item, place.inside(f"[{index}]")) for index, item in enumerate(items)]
    return tuple(values) if items is node else values
