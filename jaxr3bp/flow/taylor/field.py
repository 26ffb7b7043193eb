"""A field with Taylor recurrences, and the loops that are built from them."""

import collections
import functools
import threading
import weakref
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from ...core.arrays import Tensor, is_traced, namespace
from ..dynamics import Columns, Dynamics
from ..tracing import Traced
from .forms import Compact, Unrolled
from .graph import Node, Unsupported
from .loop import Loop
from .recurrences import Recurrences, recurrences
from .system import System, system_of

DEFAULT_ORDER = 16
_MOST_TERMS = 300_000
_MOST_FIELDS = 64
# Beyond this, the columns are spread over several lanes, so that the memory of a lane is bounded.
_MOST_COLUMNS = 16


class TaylorField:
    """One for all models with the same equations, so that they share compiled programs."""

    def __init__(self, system: System, digest: str):
        self.system, self.digest, self.is_timed = system, digest, system.is_timed
        self.kernels: dict[Any, Any] = {}
        self._recurrences: dict[Any, Recurrences] = {}
        # Each list of recurrences is drafted on the one graph.
        self._writing = threading.Lock()

    def recurrences(self, order: int, columns: Columns = Columns()) -> Recurrences:  # noqa: B008
        with self._writing:
            if (order, columns) not in self._recurrences:
                moving = self.moving(columns) if columns.state else None
                self._recurrences[order, columns] = recurrences(self.system, order, moving)
            return self._recurrences[order, columns]

    def moving(self, columns: Columns) -> list[Node]:
        """The inputs of the columns after the state's."""
        start = [self.system.start] * columns.start
        return [*start, *(node for index in columns.arrays for node in self.system.constants[index])]

    def column_count(self, columns: Columns) -> int:
        return len(self.system.rates) + len(self.moving(columns)) if columns.state else 0

    def blocks(self, columns: Columns) -> tuple[int, int]:
        """The lanes that one orbit takes, and the columns in each."""
        count = self.column_count(columns)
        blocks = max(-(-count // _MOST_COLUMNS), 1)
        return blocks, -(-count // blocks)

    def loop(self, order: int, columns: Columns, *, unrolled: bool) -> Loop:
        program = self.recurrences(order, columns)
        form = Unrolled(program) if unrolled else Compact(program)
        return Loop(self.system, form, order, self.moving(columns), self.blocks(columns)[1])

    def constants(self, arrays: list[Tensor]) -> Float[Tensor, "constants"]:
        used = [arrays[index] for index in self.system.constants]
        xp = namespace(used)
        return xp.concatenate([np.zeros(0), *(xp.asarray(array, dtype=float).ravel() for array in used)])

    def tables(self, arrays: list[Tensor]) -> list[Tensor]:
        return [arrays[index] for index in self.system.tables]


_prepared: weakref.WeakKeyDictionary[Traced, Any] = weakref.WeakKeyDictionary()
_fields: collections.OrderedDict[str, TaylorField] = collections.OrderedDict()
_preparing = threading.Lock()


def taylor_field(dynamics: Dynamics) -> tuple[TaylorField, Dynamics]:
    """The field, and the dynamics with the further arrays that it reads. Raises `Unsupported` if there is none."""
    traced = dynamics.traced
    with _preparing:
        if traced not in _prepared:
            try:
                _prepared[traced] = _prepare(traced)
            except Unsupported as cause:
                _prepared[traced] = str(cause)
    if isinstance(found := _prepared[traced], str):
        raise Unsupported(found)
    field, prelude = found
    if prelude is None:
        return field, dynamics
    if is_traced(dynamics.arrays):
        return field, dynamics._replace(arrays=[*dynamics.arrays, *prelude(dynamics.arrays)])
    with jax.core.eval_context():
        return field, dynamics._replace(arrays=[*dynamics.arrays, *prelude(dynamics.arrays)])


def _prepare(traced: Traced) -> tuple[TaylorField, Any]:
    system = system_of(traced)
    if (digest := system.digest()) not in _fields:
        field = TaylorField(system._replace(prelude=None), digest)
        if field.recurrences(DEFAULT_ORDER).terms > _MOST_TERMS:
            raise Unsupported(f"its recurrences have over {_MOST_TERMS:,} terms")
        _fields[digest] = field
    _fields.move_to_end(digest)
    if len(_fields) > _MOST_FIELDS:
        _fields.popitem(last=False)
    if system.prelude is None:
        return _fields[digest], None
    # A proxy, since this function is kept for only as long as something else holds the trace.
    evaluate = functools.partial(Traced.evaluate, weakref.proxy(traced), system.prelude)
    point = 0.0, 0.0, np.zeros(traced.width)
    return _fields[digest], jax.jit(lambda arrays: evaluate(arrays, *point))
