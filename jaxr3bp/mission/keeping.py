"""Station-keeping: a Monte Carlo of continuous flights along an orbit, with errors, under a linear regulator."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float
from scipy.linalg import solve_triangular

from ..core.arrays import Tensor, as_count, as_number, lengths, within
from ..core.batching import pointwise
from ..core.concrete import require_concrete
from ..core.errors import InputError, SolveError
from ..model.dates import DAY
from ..model.protocol import Model
from .orbit import EphemerisOrbit, fly, passing_times

MOST_RUNS, _MOST_DRAWS = 10**6, 10**9
_INTERVAL = 0.25  # in the time units of the orbit's system
# A deviation of one length unit costs as much as a burn of this many speed units, at each burn.
_DEVIATION_WEIGHT = 0.3
_LOST = 0.1  # as a share of the orbit's median distance from the nearer body


class StationKeeping(NamedTuple):
    """The runs of a Monte Carlo, from `station_keeping`.

    Attributes:
        delta_v_m_s: The cost of each run, in m/s a year. It leaves out the orbit's own burns, and is NaN for a run that
            was lost. `percentiles` counts those as infinite.
        lost: Whether each run strayed too far, or hit a body.
        deviation_km: Each run's greatest distance from the orbit, at a burn or at the end. It is NaN after an impact.
        burn_et: The dates of the burns, in seconds of TDB past J2000.
    """

    delta_v_m_s: Float[np.ndarray, "runs"]
    lost: Bool[np.ndarray, "runs"]
    deviation_km: Float[np.ndarray, "runs"]
    burn_et: Float[np.ndarray, "burns"]

    @property
    def share_lost(self) -> float:
        """The share of the runs that were lost, from 0 to 1."""
        return float(self.lost.mean())

    def percentiles(self, percents: ArrayLike | Sequence[float] = (50, 90, 99)) -> Float[np.ndarray, "*batch"]:
        """Percentiles of the cost, over all runs. A lost run counts as infinitely dear.

        Args:
            percents: Each from 0 to 100.

        Returns:
            The Δv in m/s a year for each. It is infinite where the percentile reaches into the lost runs.

        Raises:
            InputError: If a percentage is out of range.
        """
        wanted = np.asarray(within(np.asarray(percents), 0, 100, "the percentile", "the possible ones"))
        # NumPy would interpolate between infinities, which gives NaN.
        reaches_lost = np.percentile(1.0 * self.lost, wanted) > 0
        costs = np.where(self.lost, self.delta_v_m_s[~self.lost].max(initial=0.0), self.delta_v_m_s)
        return np.where(reaches_lost, np.inf, np.percentile(costs, wanted))[()]


class _Leg(NamedTuple):
    """From one burn to the next."""

    start: Float[Tensor, "*legs"]
    end: Float[Tensor, "*legs"]
    reference: Float[Tensor, "*legs 6"]  # before the burn
    planned: Float[Tensor, "*legs 3"]  # the orbit's own burn
    gain: Float[Tensor, "*legs 3 6"]
    goal: Float[Tensor, "*legs 6"]  # the reference at the end


class _Campaign(NamedTuple):
    model: Model
    legs: _Leg
    navigation: Float[Tensor, "6"]  # standard deviations
    burn_error: Float[Tensor, ""]
    lost_km: Float[Tensor, ""]
    seed: Tensor


def station_keeping(
    orbit: EphemerisOrbit,
    *,
    runs: int = 1000,
    position_error_km: float = 1.0,
    velocity_error_m_s: float = 0.01,
    burn_error: float = 0.01,
    interval_days: float | None = None,
    lost_km: float | None = None,
    seed: int = 0,
) -> StationKeeping:
    """Fly an orbit many times, each in one continuous integration, and steer back to it with small burns.

    At each burn the craft knows its state only to the errors below, which are normal and independent. A
    linear-quadratic regulator along the orbit turns that estimate into a burn. The start is off by the same errors.

    Args:
        orbit: The reference, from `to_ephemeris` or `ephemeris_transfer`. Its own burns are flown too, with errors.
        runs: How many flights, from 1 to 10⁶.
        position_error_km: The standard deviation of each coordinate of the estimate.
        velocity_error_m_s: That of each component of its velocity.
        burn_error: That of each component of a burn, as a share of the burn's size.
        interval_days: The time between burns: by default 14.5 days for Sun–Earth, and 1.1 for Earth–Moon.
            No burn is made during a close pass of the Earth or the Moon.
        lost_km: A run is lost once it is this far off, or hits a body. By default a tenth of the orbit's median
            distance from the nearer body.
        seed: The same seed gives the same draws.

    Returns:
        A `StationKeeping`, with the cost of each run in m/s a year, its `percentiles`, and the `share_lost`.
        Burns that are too rare to hold the orbit give lost runs.

    Raises:
        InputError: For anything but a concrete `EphemerisOrbit`, a negative error, or an option out of range.
        SolveError: If errors grow so much from one burn to the next that the regulator overflows.
    """
    if not isinstance(orbit, EphemerisOrbit):
        raise InputError(
            f"station_keeping takes an EphemerisOrbit, not a {type(orbit).__name__}: use to_ephemeris first"
        )
    require_concrete("station_keeping", orbit)
    named = {"position_error_km": position_error_km, "velocity_error_m_s": velocity_error_m_s, "burn_error": burn_error}
    position, velocity, share = (_at_least(value, 0.0, name) for name, value in named.items())
    assert orbit.system.units is not None
    unit, count = orbit.system.units.time_s, as_count(runs, "runs", 1, MOST_RUNS)
    interval = _INTERVAL * unit if interval_days is None else _at_least(interval_days, 1e-3, "interval_days") * DAY
    if count * (orbit.et[-1] - orbit.et[0]) / interval > _MOST_DRAWS:
        raise InputError(f"{count} runs at this interval make over {_MOST_DRAWS:,} burns: ask for fewer")
    if lost_km is None:
        lost_km = _LOST * float(
            np.median(lengths(np.asarray(orbit.ephemeris.separations(orbit.et, orbit.states))).min(axis=1))
        )
    legs = _legs(orbit, _burn_dates(orbit, interval), unit)
    campaign = _Campaign(
        orbit.model,
        legs,
        np.repeat([position, velocity / 1000], 3),
        np.asarray(share),
        np.asarray(_at_least(lost_km, 1e-9, "lost_km")),
        np.asarray(as_count(seed, "seed", 0, 2**63 - 1)),
    )
    spent, deviation = _runs(campaign, np.arange(count))
    lost = ~(deviation < lost_km)
    return StationKeeping(np.where(lost, np.nan, 1000 * spent / orbit.years), lost, deviation, np.asarray(legs.start))


def _at_least(value: float, least: float, name: str) -> float:
    if (number := as_number(value, name)) < least:
        raise InputError(f"{name} must be {least:g} or more, not {number:g}")
    return number


def _burn_dates(orbit: EphemerisOrbit, interval: float) -> Float[np.ndarray, "burns"]:
    dates = np.arange(orbit.et[0], orbit.et[-1] - interval / 2, interval)
    passing = passing_times(orbit.model, dates, np.asarray(orbit.states_at(dates)))
    # In a close pass a small error of position is a large one of energy.
    calm = passing > min(interval, np.median(passing) if len(dates) else 0.0) / 4
    return np.union1d(dates[calm], [orbit.et[0], *orbit.burn_et])


def _legs(orbit: EphemerisOrbit, dates: np.ndarray, unit: float) -> _Leg:
    ends, after = np.append(dates[1:], orbit.et[-1]), np.asarray(orbit.states_at(dates))
    planned = np.zeros((len(dates), 3))
    planned[np.searchsorted(dates, orbit.burn_et)] = orbit.burns
    before = after - np.pad(planned, ((0, 0), (3, 0)))
    units = np.repeat([unit, 1.0], 3)
    with np.errstate(over="ignore", invalid="ignore"):
        gains = _regulator(_transition_matrices(orbit, dates, _INTERVAL * unit) * units / units[:, None]) / units
    if not np.isfinite(gains).all():
        raise SolveError("errors grow beyond measure from one burn to the next: use a shorter interval_days")
    return _Leg(dates, ends, before, planned, gains, np.vstack([before[1:], orbit.states[-1]]))


def _transition_matrices(orbit: EphemerisOrbit, dates: np.ndarray, longest: float) -> Float[np.ndarray, "legs 6 6"]:
    """From each date to the next, in short arcs, because one long arc would leave an unstable orbit."""
    starts = np.union1d(dates, np.arange(orbit.et[0], orbit.et[-1], longest))
    arcs = fly(orbit.model, np.asarray(orbit.states_at(starts)), starts, np.append(starts[1:], orbit.et[-1]), stm=True)
    legs = np.split(np.asarray(arcs.stm), np.searchsorted(starts, dates[1:]))
    return np.array([functools.reduce(np.matmul, leg[::-1]) for leg in legs])


def _regulator(stms: Float[np.ndarray, "legs 6 6"]) -> Float[np.ndarray, "legs 3 6"]:
    """The gains that minimise the sum of squared burns and weighted deviations, by Riccati's recursion.

    It runs on the square root of the cost. The cost itself squares the growth over a leg, and rounding then swamps the
    price of a burn.
    """
    # The orbit should end as well held as it was on the way.
    root, gains = np.eye(6), []
    for stm in stms[::-1]:
        ahead = root @ stm
        # The columns are the burn, and then the deviation before it.
        terms = np.block([[ahead[:, 3:], ahead], [np.diag([1.0] * 3 + [_DEVIATION_WEIGHT] * 6)]])
        triangle = np.asarray(np.linalg.qr(terms, mode="r"))
        gains.append(solve_triangular(triangle[:3, :3], triangle[:3, 3:], check_finite=False))
        root = triangle[3:, 3:]
    return np.array(gains[::-1])


def _run(campaign: _Campaign, number: Array) -> tuple[Array, Array]:
    """One flight's Δv in km/s, and its greatest deviation, which is NaN after an impact."""
    first, later = jax.random.split(jax.random.fold_in(jax.random.key(campaign.seed), number), 2)

    def fly_leg(carry: tuple[Array, Array, Array], inputs: tuple[_Leg, Array]) -> tuple[tuple[Array, ...], None]:
        (state, spent, deviation), (leg, key) = carry, inputs
        draws = jax.random.normal(key, (9,))
        correction = -leg.gain @ (state + campaign.navigation * draws[:6] - leg.reference)
        burn = leg.planned + correction
        state = state.at[3:].add(burn + campaign.burn_error * lengths(burn) * draws[6:])
        # A lost run stops here: left to roam, it would hold up the others in its batch.
        end = jnp.where(deviation < campaign.lost_km, leg.end, leg.start)
        state = jnp.asarray(fly(campaign.model, state, leg.start, end).state)
        missed = jnp.where(deviation < campaign.lost_km, lengths(state[:3] - leg.goal[:3]), deviation)
        return (state, spent + lengths(correction), jnp.maximum(deviation, missed)), None

    start = campaign.legs.reference[0] + campaign.navigation * jax.random.normal(first, (6,))
    inputs = campaign.legs, jax.random.split(later, len(campaign.legs.start))
    (_, spent, deviation), _ = jax.lax.scan(fly_leg, (start, jnp.zeros(()), jnp.zeros(())), inputs)  # type: ignore[arg-type]
    return spent, deviation


_runs = pointwise(_run, (0,), lanes=32, unit="run")
