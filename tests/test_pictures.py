"""What the pictures of periodic orbits draw, read back from their axes."""

import re
from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib.figure import Figure
from support import ROOT, close, jacobi, scipy_flow

import jaxr3bp as r3
from jaxr3bp.model.systems import MARS_PHOBOS, SUN_EARTH_JPL
from jaxr3bp.plot.periodic import manifold_tubes, periodic_orbit, stability
from jaxr3bp.plot.sections import poincare_map
from jaxr3bp.plot.zero_velocity import zero_velocity_curves
from jaxr3bp.reports.orbit import orbit_report

SYSTEM, MU = r3.EARTH_MOON, r3.EARTH_MOON.mu
LYAPUNOV = r3.PeriodicOrbit(
    SYSTEM, np.array([0.8216849190437103, 0, 0, 0, 0.1443071592222139, 0]), np.array(2.759967125368515)
)
AT_THE_MOON = r3.Section("x", 1 - MU)


@pytest.fixture
def ax():
    return Figure().add_subplot()


@pytest.fixture(scope="module")
def halo():
    return r3.load(ROOT / "tests" / "fixtures" / "format-1" / "periodic_orbit.npz")


@pytest.fixture(scope="module")
def members(halo):
    """Only what `Family` documents, with a bifurcation of each kind."""
    pair = (LYAPUNOV, halo)
    orbits = r3.PeriodicOrbit(SYSTEM, np.array([each.state for each in pair]), np.array([each.period for each in pair]))
    kinds = zip(["branch", "fold", "doubling", "collision"], pair * 2)
    return SimpleNamespace(orbits=orbits, bifurcations=[SimpleNamespace(kind=kind, orbit=at) for kind, at in kinds])


def drawn(ax, label):
    (line,) = [line for line in ax.lines if line.get_label() == label]
    return line.get_xydata()


def strands(points):
    pieces = np.split(points, np.flatnonzero(np.isnan(points[:, 0])) + 1)
    return [piece[:-1] for piece in pieces if len(piece) > 1]


@pytest.mark.parametrize(
    "system, view, depth, points",
    [(SYSTEM, "xy", 0.01, "12345"), (SYSTEM, "xz", 0.01, "123"), (MARS_PHOBOS, "xy", 1e-6, "12")],
)
def test_zero_velocity_curves_have_no_speed(ax, system, view, depth, points):
    level = r3.libration_point(system, "L1").jacobi - depth
    assert zero_velocity_curves(system, level, ax, view=view) is ax
    region, curve = (contours.get_paths()[0] for contours in ax.collections)

    def at_rest(path):
        # The grid goes on beyond the picture, where it is coarse.
        low, high = np.transpose([ax.get_xlim(), ax.get_ylim()])
        shown = path.vertices[((low < path.vertices) & (path.vertices < high)).all(axis=1)]
        assert len(shown) > 100
        states = np.zeros((len(shown), 6))
        states[:, [0, "xyz".index(view[1])]] = shown * 1000 / system.units.length_km + [1 - system.mu, 0]
        return jacobi(system.mu, states)

    close(at_rest(curve), level, depth / 20)
    assert [text.get_text().strip() for text in ax.texts] == [f"L{number}" for number in points]
    # The shade is on the side of the curve where the speed would be imaginary.
    assert at_rest(region).max() < level + depth / 20


def test_zero_velocity_curves_say_when_there_are_none(ax):
    zero_velocity_curves(SYSTEM, 2.9, ax)
    assert not ax.collections and "nothing forbidden at $C$ = 2.9" in ax.get_legend_handles_labels()[1]


def test_zero_velocity_curves_keep_the_picture_under_them(ax):
    zero_velocity_curves(SYSTEM, 3.17, periodic_orbit(LYAPUNOV, ax))
    assert -150 < ax.get_xlim()[0] < -64 and 25 < ax.get_ylim()[1] < 100


def test_a_poincare_map_draws_the_crossings_alone(ax):
    starts = np.array([[0.5, 0, 0, 0, 0.9, 0], [0.4, 0, 0, 0, 1.3, 0], [0.98, 0, 0, 0.1, 0.001, 0]])
    flow = r3.poincare_section(SYSTEM, starts, r3.Section("y", 0.1), count=3, max_time=20.0, impact_state=True)
    assert flow.status[0, 2] == r3.Status.COLLISION and np.isfinite(flow.state[0, 2]).all()
    first, second, crashed = (line.get_xydata() for line in poincare_map(flow, ax, coordinates=("x", "vy")).lines)
    close(
        np.stack([first, second], axis=1),
        scipy_flow(MU, np.tile(starts[:2], (3, 1, 1)), flow.time[:, :2])[..., [0, 4]],
        1e-9,
    )
    assert np.isnan(crashed).all() and "v_y" in ax.get_ylabel()
    with pytest.raises(r3.InputError, match="two different ones"):
        poincare_map(flow, ax, coordinates=("x", "px"))
    with pytest.raises(r3.InputError, match="no orbit crossed"):
        poincare_map(r3.propagate(SYSTEM, starts, 1e-3, section=r3.Section("y", 0.1)), ax)


def test_tubes_end_on_the_section_or_the_moon(ax):
    assert manifold_tubes(LYAPUNOV, 8.0, ax, side=1, section=AT_THE_MOON, count=20) is ax
    ends = {name: np.array([each[-1] for each in strands(drawn(ax, name))]) for name in ("stable", "unstable")}
    on_section = abs(ends["unstable"][:, 0]) < 1e-9
    assert len(on_section) == 20 and 0 < on_section.sum() < 20
    close(np.hypot(*ends["unstable"][~on_section].T), 1.7371, 1e-8)
    # Reversing time mirrors y, and turns one tube into the other.
    close(np.sort(ends["stable"][:, 1]), np.sort(-ends["unstable"][:, 1]), 1e-4)
    assert np.median(ends["unstable"][:, 1]) < 0


def test_a_tube_that_misses_the_section_runs_for_its_time(ax):
    manifold_tubes(LYAPUNOV, 5.0, ax, stable=False, side=-1, section=AT_THE_MOON, count=1)
    (strand,) = strands(drawn(ax, "unstable"))
    end = scipy_flow(MU, LYAPUNOV.manifold([0.0], 0.0, side=-1).state[0], 5.0)
    close(strand[-1], (end[:2] - [1 - MU, 0]) * SYSTEM.units.length_km / 1000, 1e-4)
    assert "stable" not in ax.get_legend_handles_labels()[1]


def test_a_close_pass_is_drawn_without_corners(ax, halo):
    chords = np.diff(periodic_orbit(halo, ax, view="yz").lines[0].get_xydata()[:-1] @ [1, 1j])
    assert abs(np.angle(chords[1:] / chords[:-1])).max() < 0.1


@pytest.mark.parametrize("against", ["jacobi", "period"])
def test_stability_marks_each_kind(ax, members, halo, against):
    assert stability(members, ax, against=against, marked=halo) is ax and ax.get_yscale() == "log"
    for label, orbit in {
        "branch": LYAPUNOV,
        "fold": halo,
        "doubling": LYAPUNOV,
        "collision": halo,
        "this orbit": halo,
    }.items():
        largest = abs(np.linalg.eigvals(orbit.monodromy())).max()
        place = jacobi(MU, np.asarray(orbit.state)) if against == "jacobi" else orbit.period
        close(drawn(ax, label), [[place, (largest + 1 / largest) / 2]], rtol=1e-6)
    assert len({line.get_marker() for line in ax.lines}) == len(ax.lines)


def test_a_report_is_whole_and_in_both_units(halo, members):
    page = orbit_report(halo, "A <halo>", members)
    assert "A &lt;halo&gt;" in page and re.findall(r'src="(\w+)', page) == ["data"] * 5 and "Moon is absent" not in page
    period, days = re.search(r"Period</td><td>([\d.]+)</td><td>([\d.]+) days", page).groups()
    close([float(period), float(days)], halo.period * np.array([1, 382981.289129055 / 86400]), rtol=1e-9)
    assert "below the surface" not in page and page.count("<canvas") == 1 and "http" not in page.split("<script")[-1]


def test_a_report_says_what_the_model_leaves_out():
    # A circle of 3,000 km around the Earth's centre, in the frame that turns.
    radius, mu = 2e-5, SUN_EARTH_JPL.mu
    rate = np.sqrt(mu / radius**3) - 1
    state, period = np.array([1 - mu + radius, 0, 0, 0, rate * radius, 0]), np.array(2 * np.pi / rate)
    page = orbit_report(r3.PeriodicOrbit(SUN_EARTH_JPL, state, period), "Circle")
    assert "Moon is absent" in page and "below the surface (Earth)" in page and page.count("<img") == 1
    assert "Physical units" not in orbit_report(r3.PeriodicOrbit(r3.RTBP(mu), state, period), "Circle")


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda ax, members: zero_velocity_curves(SYSTEM, 3.1, ax, view="xyz"), "flat axes"),
        (lambda ax, members: zero_velocity_curves(SYSTEM, 3.1, ax, window="moon"), "window must be"),
        (lambda ax, members: zero_velocity_curves(SYSTEM, np.nan, ax), "must be finite"),
        (lambda ax, members: manifold_tubes(members.orbits, 1.0, ax), "batch of 2"),
        (lambda ax, members: manifold_tubes(LYAPUNOV, -1.0, ax), "must be positive"),
        (lambda ax, members: manifold_tubes(LYAPUNOV, 1.0, ax, side=0), "side must be"),
        (lambda ax, members: stability(members, ax, against="z"), "against must be"),
        (lambda ax, members: r3.plot.family(members, ax, count=0), "count must be"),
        (
            lambda ax, members: stability(members, ax, marked=r3.PeriodicOrbit(r3.SUN_EARTH, np.ones(6), 1.0)),
            "mass ratio",
        ),
        (lambda ax, members: orbit_report(r3.PeriodicOrbit(SYSTEM, np.ones(6), np.nan), ""), "did not converge"),
    ],
)
def test_bad_pictures(ax, members, call, message):
    with pytest.raises(r3.InputError, match=message):
        call(ax, members)
