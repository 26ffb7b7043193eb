"""Station-keeping that loses runs."""

import json

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.linalg import solve_discrete_are
from support import DAY, close

import jaxr3bp as r3
from jaxr3bp.cli.main import main
from jaxr3bp.mission import keeping


def runs_of(costs):
    costs = np.array(costs, dtype=float)
    return r3.StationKeeping(costs, np.isnan(costs), np.ones(len(costs)), np.zeros(1))


@pytest.fixture(scope="module")
def halo():
    circular = r3.periodic_orbit(r3.EARTH_MOON, "halo-north", "L2", z_amplitude_km=13_000, occurrence=0)
    return r3.to_ephemeris(circular, epoch="2030-01-01", revolutions=12)


def test_a_lost_run_counts_as_infinite():
    assert np.isposinf(runs_of([1, 2, 3] + [np.nan] * 29).percentiles()).all()
    some = runs_of([4, np.nan, 1, 3, 2])
    np.testing.assert_equal(some.percentiles([0, 12.5, 50, 75, 76, 100]), [1, 1.5, 3, 4, np.inf, np.inf])
    assert isinstance(some.percentiles(50), float) and runs_of([np.nan]).percentiles(0) == np.inf
    np.testing.assert_equal(runs_of([4, 1, 2]).percentiles(), np.percentile([4, 1, 2], [50, 90, 99]))


@pytest.mark.parametrize("costs, median", [([1, 2, 3, 4, np.nan], 3), ([1, np.nan, np.nan], None), ([np.nan], None)])
def test_the_figure_shows_the_lost_runs(costs, median):
    ax = r3.plot.keeping_cost(runs_of(costs), Figure().add_subplot())
    infinity = ax.get_xticks()[-1]
    assert ax.get_xticklabels()[-1].get_text() == "∞" and ax.patches[-1].get_height() == np.isnan(costs).sum()
    close([line.get_xdata()[0] for line in ax.lines], [median or infinity, infinity])


@pytest.mark.parametrize("days", [45, 400])
def test_rare_burns_lose_an_unstable_orbit(halo, days):
    rare = r3.station_keeping(halo, runs=32, interval_days=days)
    assert rare.share_lost == 1 and np.isposinf(rare.percentiles([0, 50])).all()


def test_a_long_leg_is_linearised_on_the_orbit_itself(halo):
    """One arc of 170 days would leave the halo, and then grow far less."""
    week, rest = keeping._transition_matrices(halo, halo.et[0] + np.array([0, 7 * DAY]), DAY)
    flown = r3.propagate(halo.model, halo.states[0], 7 * DAY, start_time=halo.et[0], stm=True)
    close(week, flown.stm, rtol=1e-6)
    assert 900 < abs(np.linalg.eigvals(rest @ week)).max() ** (1 / 12) < 1400


def test_the_regulator_is_scipys_and_bears_any_growth():
    stm = np.asarray(r3.propagate(r3.EARTH_MOON, [1.155, 0, 0, 0, 0, 0], 0.25, stm=True).stm)
    cost = stm.T @ solve_discrete_are(stm, stm[:, 3:], 0.09 * np.eye(6), np.eye(3)) @ stm
    close(keeping._regulator(np.tile(stm, (400, 1, 1)))[0], np.linalg.solve(np.eye(3) + cost[3:, 3:], cost[3:]), 1e-10)
    # Growth this large leaves one choice: the least burn that takes out the unstable part.
    unstable = np.arange(1.0, 7.0)
    gain = keeping._regulator((np.eye(6) + 1e10 * np.outer(np.ones(6), unstable))[None])[0]
    close(unstable[3:] @ gain, unstable, 1e-8)


def test_the_command_shows_the_lost_runs(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("jaxr3bp.cli.mission.station_keeping", lambda *_, **__: runs_of([1, 2, 3, 4, np.nan]))
    command = "orbit planar --system earth-moon --jacobi 3.18 --model ephemeris --station-keeping 5"
    assert main([*command.split(), "--out", str(tmp_path)]) == 0
    summary = json.loads((tmp_path / "summary.json").read_text())["station_keeping"]
    assert summary["delta_v_m_s_a_year"] == {"50": 3, "90": None, "99": None} and summary["share_lost"] == 0.2
    assert "3 (50%), inf (90%), inf (99%) m/s a year, with 20% of the runs lost" in capsys.readouterr().out
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<td>50</td><td>3</td>" in page and "<td>90</td><td>∞</td>" in page and "Lost: 1 of them" in page
