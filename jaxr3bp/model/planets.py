"""The Chebyshev series of a planetary kernel, as one table that NumPy and JAX can both evaluate."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from ..core.arrays import Tensor, is_traced, namespace
from ..core.errors import InputError
from .dates import format_dates

SOLAR_SYSTEM_BARYCENTRE = "solar-system-barycentre"
EARTH_MOON_BARYCENTRE = "earth-moon-barycentre"
# NAIF's numbers. Each planet but the Earth is the barycentre of its system.
BODY_NUMBERS = {
    "sun": 10,
    "earth": 399,
    "moon": 301,
    "mercury": 1,
    "venus": 2,
    "mars": 4,
    "jupiter": 5,
    "saturn": 6,
    "uranus": 7,
    "neptune": 8,
    "pluto": 9,
    EARTH_MOON_BARYCENTRE: 3,
    SOLAR_SYSTEM_BARYCENTRE: 0,
}


class Link(NamedTuple):
    """One body's position from another's: `count` records of `length` seconds each, from the `et` of `start`."""

    centre: int
    target: int
    start: float
    length: float
    count: int  # type: ignore[assignment]

    @property
    def end(self) -> float:
        return self.start + self.count * self.length

    def cut(self, first: float, last: float) -> tuple["Link", slice]:
        """The link with only the records that meet these dates, and where those stand in this one."""
        low = min(max(math.floor((first - self.start) / self.length), 0), self.count - 1)
        high = max(min(math.ceil((last - self.start) / self.length), self.count), low + 1)
        return self._replace(start=self.start + low * self.length, count=high - low), slice(low, high)


class Planets(eqx.Module):
    """The records of all links, one link after another, in km. `span` holds the first and last `et` covered.

    The coefficients are kept as the bits of floats, so that `eqx.filter_grad` takes no derivative in millions of them.
    """

    bits: Int[Array, "records terms 3"]
    links: tuple[Link, ...] = eqx.field(static=True)
    span: tuple[float, float] = eqx.field(static=True)
    name: str = eqx.field(static=True)

    @staticmethod
    def of(
        coefficients: Float[np.ndarray, "records terms 3"], links: Sequence[Link], span: tuple[float, float], name: str
    ) -> "Planets":
        # The table is made once and kept, so it must not belong to a trace that is under way.
        with jax.core.eval_context():
            return Planets(jax.device_put(coefficients.view(np.int64)), tuple(links), span, name)

    @property
    def coefficients(self) -> Float[np.ndarray, "records terms 3"]:
        return np.asarray(self.bits).view(float)

    def cut(self, first: float, last: float) -> "Planets":
        """The same series for no more than these dates."""
        span = max(first, self.span[0]), min(last, self.span[1])
        links, rows = zip(*(link.cut(*span) for link in self.links))
        parts = np.split(self.coefficients, self._first_rows[1:])
        return Planets.of(np.concatenate([part[kept] for part, kept in zip(parts, rows)]), links, span, self.name)

    def require_dates(self, *dates: Float[Tensor, "..."] | float) -> None:
        """Raise for a concrete date outside the span. A traced one gives NaN when it is evaluated."""
        for date in dates:
            if is_traced(date):
                continue
            et = np.ravel(date)
            if len(outside := et[(et < self.span[0]) | (et > self.span[1])]):
                first, last = (text[:10] for text in format_dates(self.span))
                raise InputError(
                    f"{_describe_date(outside[0])} is outside {self.name}, which covers {first} to {last}: "
                    "choose other dates, or another kernel"
                )

    def weights(self, bodies: Sequence[str], centre: str) -> Float[np.ndarray, "bodies links"]:
        """The signs with which the links add up to each body's position from `centre`."""
        return np.reshape([self._path(body) - self._path(centre) for body in bodies], (-1, len(self.links)))

    def positions(
        self,
        bodies: Sequence[str],
        start: Float[Tensor, "*batch"],
        elapsed: Float[Tensor, "*batch"] | float = 0.0,
        *,
        centre: str = "earth",
        derivative: int = 0,
    ) -> Float[Tensor, "*batch bodies 3"]:
        """In km, or a derivative in seconds, at the `et` of `start` + `elapsed`. That sum is never rounded."""
        xp, weights = namespace(self.bits, start, elapsed), self.weights(bodies, centre)
        used = np.flatnonzero(weights.any(axis=0))
        # One flat axis for all coordinates of all links is what XLA runs fastest.
        _, _, origins, lengths, counts = np.array(self.links)[used].repeat(3, axis=0).T
        start, elapsed = xp.asarray(start)[..., None], xp.asarray(elapsed)[..., None]
        et = start + elapsed
        records = xp.clip(xp.nan_to_num(xp.floor((et - origins) / lengths)), 0, counts - 1)
        share = ((start - (origins + (records + 0.5) * lengths)) + elapsed) * (2 / lengths)
        share = share * xp.where((et >= self.span[0]) & (et <= self.span[1]), 1.0, np.nan)
        table, terms = (np.asarray(self.bits) if xp is np else xp.asarray(self.bits)).ravel(), self.bits.shape[1]
        first = 3 * terms * (self._first_rows[used].repeat(3) + records.astype(int)) + np.tile(np.arange(3), len(used))
        series = [table.take(first + 3 * term, mode="clip").view(float) for term in range(terms)]
        for _ in range(derivative):
            series = _differentiated(series)
        links = _clenshaw(series, share) * (2 / lengths) ** derivative
        return weights[:, used] @ links.reshape(*links.shape[:-1], len(used), 3)

    @property
    def _first_rows(self) -> Int[np.ndarray, "links"]:
        return np.cumsum([0, *(link.count for link in self.links[:-1])])

    def _path(self, body: str) -> Float[np.ndarray, "links"]:
        """One for each link between the solar system's barycentre and the body."""
        if body not in BODY_NUMBERS:
            raise InputError(f"unknown body {body!r}: choose from {', '.join(BODY_NUMBERS)}")
        rows = {link.target: row for row, link in enumerate(self.links)}
        path, number = np.zeros(len(self.links)), BODY_NUMBERS[body]
        while number:
            if number not in rows or path[rows[number]]:
                raise InputError(f"{self.name} does not give the position of {body}: use another kernel")
            path[rows[number]], number = 1.0, self.links[rows[number]].centre
        return path


def _clenshaw(series: list[Tensor], share: Tensor) -> Tensor:
    total = previous = 0 * series[0]
    for term in series[:0:-1]:
        total, previous = term + (2 * share * total - previous), total
    return series[0] + (share * total - previous)


def _differentiated(series: list[Tensor]) -> list[Tensor]:
    rates = [0 * series[0]] * (len(series) + 1)
    for degree in range(len(series) - 1, 0, -1):
        rates[degree - 1] = rates[degree + 1] + 2 * degree * series[degree]
    return [rates[0] / 2, *rates[1:-1]]


def _describe_date(et: float) -> str:
    try:
        return f"the date {format_dates([et])[0][:10]}"
    except InputError:
        return f"the time {et:g} s past J2000"
