"""Every family of JPL's catalogue, and selection from it."""

import csv
import functools
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close, differences, jacobi, scipy_flow

import jaxr3bp as r3
from jaxr3bp.cli.main import main
from jaxr3bp.orbits.seeds import POINTS, find_seed, tracer_for
from jaxr3bp.orbits.selection import Places

pytestmark = pytest.mark.filterwarnings("ignore:the .* occurs")
SYSTEM, SLOW = r3.EARTH_MOON, pytest.mark.slow
KM = SYSTEM.units.length_km
# A southern family is its northern one's mirror image, and L5's are those of L4. One of each stands for the rest.
NAMED = [
    (kind.replace("P:Q", "3:2"), point)
    for kind, points in POINTS.items()
    for point in points or [None]
    if "south" not in kind and point != "L5"
] + [("halo-south", "L2"), ("axial-south", "L5")]


@functools.cache
def _grown(kind, point, mu):
    return r3.periodic_family(SYSTEM if mu == SYSTEM.mu else r3.RTBP(mu), point, kind, through_bodies=True)


def family(kind, point=None, mu=float(SYSTEM.mu)):
    return _grown(kind, point, mu)


def periods_at(members, values):
    """For each Jacobi constant, the period at each of its first occurrences, or NaN."""
    counts, periods = Places(members.table, "jacobi", values).brackets().sum(axis=1), np.full((4, len(values)), np.nan)
    for occurrence in range(min(4, counts.max())):
        there = counts > occurrence
        periods[occurrence, there] = members.select(jacobi=values[there], occurrence=occurrence).period
    return periods


def away_from_folds(members, periods):
    folds = [each.orbit.period for each in members.bifurcations if each.kind == "fold"]
    return (abs(np.subtract.outer(np.asarray(periods), folds)) > 0.005).all(axis=1)


def period_misses(members, values, expected):
    return np.nan_to_num(abs(periods_at(members, np.asarray(values)) - expected), nan=np.inf).min(axis=0)


@pytest.mark.parametrize(
    "system", [SYSTEM, pytest.param(r3.JUPITER_EUROPA, marks=SLOW)], ids=["earth-moon", "jupiter-europa"]
)
@pytest.mark.parametrize("kind, point", NAMED)
def test_an_orbit_of_every_family_closes(system, kind, point):
    members = r3.periodic_family(system, point, kind, count=12, through_bodies=system is not SYSTEM)
    orbit = members.orbits[10]
    close(scipy_flow(system.mu, orbit.state, orbit.period), orbit.state, 1e-9)
    for laps in (2, 3):
        assert abs(scipy_flow(system.mu, orbit.state, orbit.period / laps) - orbit.state).max() > 1e-5
    assert members.planar == (kind.split("-")[0] not in ("vertical", "halo", "axial", "butterfly", "dragonfly"))


@pytest.mark.parametrize(
    "kind, point, constant, period",
    [
        ("halo-north", "L1", 3.1743435193301202, 2.7430007981241529),
        pytest.param("butterfly-north", None, 3.03835513659064, 5.436232443029972, marks=SLOW),
        pytest.param("butterfly-north", None, 2.74541236091503, 11.555291205753774, marks=SLOW),
        pytest.param("dragonfly-north", None, 2.93330785573939, 7.170478444336523, marks=SLOW),
        ("dpo", None, 3.08001355658668, 3.6829682920271316),
        pytest.param("lpo-east", None, 3.15669790776036, 3.5611269532191465, marks=SLOW),
        pytest.param("lpo-west", None, 3.19201767510273, 1.218591982629141, marks=SLOW),
        pytest.param("long", "L4", 2.71168672424199, 25.646081097796674, marks=SLOW),
        ("short", "L4", 2.69546540015023, 6.425450522177042),
        pytest.param("axial", "L4", 2.94408419550517, 2.245332704928355, marks=SLOW),
        pytest.param("resonant-3:1", None, 2.98607657053186, 6.361425083460097, marks=SLOW),
    ],
)
def test_figures_from_jpls_catalogue(kind, point, constant, period):
    assert period_misses(family(kind, point), [constant], period) < 1e-8


@pytest.mark.parametrize(
    "name, kind, point",
    [
        ("jpl/jpl_em_l1_halo_north.csv", "halo-north", "L1"),
        ("jpl/jpl_em_l1_lyapunov.csv", "planar", "L1"),
        ("jpl/jpl_saturn_titan_l2_halo_north.json", "halo-north", "L2"),
        ("jpl-more/jpl_em_dro.csv", "dro", None),
        ("jpl-more/jpl_saturn_enceladus_l1_halo.csv", "halo-north", "L1"),
    ],
)
@SLOW
def test_jpls_jacobi_constants_give_its_periods(data, name, kind, point):
    rows = r3.read_catalogue(data / name).orbits
    rows = rows[:: 1 + len(rows) // 150]
    rows = rows[np.flatnonzero((rows.closest() > rows.system.radii).all(axis=1))]
    members = family(kind, point, float(rows.system.mu))
    rows = rows[np.flatnonzero(away_from_folds(members, rows.period))]
    misses = period_misses(members, rows.jacobi, np.asarray(rows.period))
    assert len(rows) >= 8 and misses.max() < 2e-9


def test_selection_at_a_branch_point():
    """The equations are singular there, so a solve could wander with its rounding towards the other family."""
    members = family("vertical", "L4")
    branch, offsets = members.bifurcations[0].orbit, np.outer([-1, 1], np.logspace(-14, -9, 30)).ravel()
    orbits = members.select(jacobi=branch.jacobi + offsets)
    close(orbits.period, branch.period, 1e-8)
    close(orbits.state - branch.state, 0, 1e-6)


def test_a_southern_seed_that_is_a_member_has_its_own_monodromy():
    """Without it, a bifurcation next to the seed would be missed."""
    system = r3.RTBP(r3.SUN_EARTH.mu)
    seed = find_seed(tracer_for(system, "L2"), "L2", "butterfly-south")
    flow = r3.propagate(system, seed.start.value[:6], seed.start.value[-1], stm=True)
    assert not seed.singular
    close(seed.start.monodromy, flow.stm, 1e-6 * abs(flow.stm).max())
    close(seed.start.closest, flow.closest, rtol=1e-6)


def test_an_empty_selection():
    assert family("vertical", "L4").select(jacobi=np.zeros(0)).state.shape == (0, 6)


@SLOW
def test_passes_through_the_rough_orbits_of_other_people(data):
    path = data / "seeds" / "em_l1_to_l5_families.csv"
    catalogue, kinds = r3.read_catalogue(path).corrected(), {"Lyapunov": "planar", "Planar": "short"}
    mu, groups = float(catalogue.orbits.system.mu), {}
    for index, row in enumerate(csv.DictReader(path.read_text(encoding="utf-8-sig").splitlines())):
        kind = kinds.get(row["Family"], row["Family"].lower())
        kind += "-north" if kind in ("halo", "butterfly") else ""
        # Under these two labels stand the state of a butterfly, and that of an L1 halo.
        if (kind, row["T"]) not in (("vertical", "4.0652"), ("axial", "2.1509")):
            groups.setdefault((kind, row["LagrangePoint"]), []).append(index)
    worst = []
    for (kind, point), rows in groups.items():
        orbits = catalogue.orbits[np.array([row for row in rows if row not in catalogue.faults])]
        # C and the period do not tell mirror images apart, so the northern family at L4 serves for all.
        members = family(kind, point.replace("L5", "L4"), mu)
        # The file's first and last rows are orbits of the families that this one joins.
        from_ends = abs(np.subtract.outer(np.asarray(orbits.jacobi), members.table.levels.jacobi[[0, -1]])).min(axis=1)
        orbits = orbits[np.flatnonzero((from_ends > 1e-3) & away_from_folds(members, orbits.period))]
        misses = period_misses(members, orbits.jacobi, np.asarray(orbits.period))
        worst.append(misses.max() if len(orbits) >= len(rows) / 2 else np.inf)
    assert len(worst) == 19 and max(worst) < 6e-9


@pytest.mark.parametrize(
    "kind, occurrence, period, stable",
    [
        # Braik and Ross, at second hand.
        ("resonant-3:1-opposite", 0, 6.267093, True),
        ("resonant-2:1-opposite", 1, 7.138022, False),
        ("resonant-5:2-opposite", 1, 12.978702, False),
        # What the released names give.
        ("resonant-3:1", None, 6.454444, False),
        ("resonant-2:1", None, 6.094127, True),
        ("resonant-5:2", None, 15.346200, False),
    ],
)
def test_each_resonance_has_two_families(kind, occurrence, period, stable):
    orbit = family(kind).select(jacobi=3.1294, occurrence=occurrence)
    close(orbit.period, period, 1e-6)
    close(scipy_flow(SYSTEM.mu, orbit.state, orbit.period), orbit.state, 1e-8)
    assert (orbit.stability_index() < 1.01) == stable


def test_an_eccentricity_chooses_the_stretch_of_a_resonant_family():
    """Table 1 of Kumar, Anderson and de la Llave (2021), at second hand."""
    orbit = family("resonant-3:4-e0.15", mu=2.5266448850435028e-5).select(jacobi=3.0024, occurrence=1)
    close(orbit.period, 25.338526603095760, 1e-8)
    close(abs(np.linalg.eigvals(orbit.monodromy())).max(), 88.175093899915780, rtol=1e-6)
    with pytest.raises(r3.SolveError, match="could be continued.*another eccentricity"):
        r3.periodic_family(SYSTEM, None, "resonant-4:5-opposite-e0.6")


@pytest.mark.parametrize("turns, months, ending", [(7, 1, ""), (9, 2, ""), (2, 5, "-opposite")])
def test_a_weak_resonance_is_found_and_keeps_its_symmetry(turns, months, ending):
    members = r3.periodic_family(SYSTEM, None, f"resonant-{turns}:{months}{ending}", count=9)
    orbit = members.select(jacobi=members.orbits.jacobi[3:5].mean())
    close(members.orbits.state[:, [1, 3]], 0.0, 1e-11)
    close(scipy_flow(SYSTEM.mu, orbit.state, orbit.period), orbit.state, 1e-8)
    x, y = np.asarray(orbit.states(np.linspace(0, 1, 4001)))[:, :2].T
    angle = np.unwrap(np.arctan2(y, x + SYSTEM.mu))
    close(np.array([angle[-1] - angle[0], orbit.period]) / (2 * np.pi), [turns - months, months], rtol=0.01)
    assert len(members.orbits) == 9


def test_selection_by_size_and_resonance():
    halos = family("halo-south", "L2")
    nine_two = halos.select(resonance="9:2")
    close(nine_two.period, 2 * np.pi * 2 / 9 * 29.530589 / 27.321662, 1e-12)
    close(nine_two.closest()[1] * KM, 3250, 50)
    assert nine_two.state[2] < 0
    close(halos.select(periapsis_km=nine_two.closest()[1] * KM).state, nine_two.state, 1e-11)
    close(family("dro").select(period_days=14).period * SYSTEM.units.time_s, 14 * 86400, 1e-6)
    for axis, name in enumerate("xyz"):
        orbit = halos.select(**{f"{name}_amplitude_km": 12_000 if name == "x" else 30_000})
        track = np.asarray(orbit.states(np.linspace(0, 1, 20_001)))[:, axis] * KM
        close(abs(track).max() if name == "z" else np.ptp(track) / 2, 12_000 if name == "x" else 30_000, 0.01)


@pytest.mark.thorough
def test_selection_is_differentiable_in_a_size():
    halos = family("halo-south", "L2")

    def figures(size):
        orbit = halos.select(z_amplitude_km=1e4 * size[0])
        return jnp.append(orbit.state, orbit.period)

    close(jax.jit(jax.jacrev(figures))(np.array([3.0])), differences(figures, [3.0], 1e-4), 1e-8)


def test_a_value_that_occurs_twice_or_never():
    halos = family("halo-south", "L2")
    with pytest.warns(UserWarning, match=r"3.04 occurs 2 times .* 2.98\d+, 1.60\d+"):
        first = halos.select(jacobi=3.04)
    assert (
        first.period == halos.select(jacobi=3.04, occurrence=0).period > halos.select(jacobi=3.04, occurrence=1).period
    )
    with pytest.raises(r3.InputError, match=r"z amplitude in km 110000 .* 0 to 788\d\d"):
        halos.select(z_amplitude_km=110_000)
    with pytest.raises(r3.InputError, match="3 times"):
        halos.select(jacobi=3.04, occurrence=2)
    with pytest.raises(r3.InputError, match="physical units"):
        r3.periodic_family(r3.RTBP(0.1), "L1", "planar", count=3).select(periapsis_km=1.0)
    with pytest.warns(UserWarning, match="passes through Moon"):
        r3.periodic_orbit(SYSTEM, "halo-north", "L2", period=1.2)


def test_multipliers_that_collide():
    found = [each.orbit for each in family("halo-north", "L1").bifurcations if each.kind == "collision"]
    assert len(found) == 2
    for orbit in found:
        multipliers = np.linalg.eigvals(orbit.monodromy())
        sums = np.sort((multipliers + 1 / multipliers).real[np.argsort(abs(multipliers - 1))[2:]])
        assert np.ptp(sums) < 1e-3 * abs(sums).max() and abs(abs(sums[0]) - 2) > 0.01
    with pytest.raises(r3.InputError, match="collision"):
        family("halo-north", "L1").branch(family("halo-north", "L1").bifurcations[-2])


def test_families_end_where_they_meet():
    axial, vertical = family("axial", "L1"), family("vertical", "L1")
    assert axial.ended == "meets another family"
    close(axial.orbits[-1].period, vertical.bifurcations[0].orbit.period, 1e-6)
    # These orbits are nearly Kepler's, so all multipliers are near 1, and rounding blurs the branch point by 3e-4.
    close(family("short", "L4").orbits[-1].jacobi, family("planar", "L3").bifurcations[2].orbit.jacobi, 5e-4)
    retrograde = r3.periodic_family(SYSTEM, None, "dro")
    close([retrograde.orbits[0].closest()[1], retrograde.orbits[-1].closest()[0]], SYSTEM.radii[::-1], rtol=1e-6)


def test_the_family_through_an_orbit():
    orbit = r3.correct_orbit(SYSTEM, [0.8027, 0, 0, 0, 0.3594, 0.25], 3.9984)
    through, named = r3.family_through(orbit), family("axial", "L1")
    close(np.asarray(through.orbits.period)[[0, -1]], [named.table.loops[0, -1], named.orbits[-1].period], 1e-6)
    close(through.select(jacobi=3.0).period, named.select(jacobi=3.0).period, 1e-10)
    with pytest.raises(r3.SolveError, match="does not close"):
        r3.family_through(r3.PeriodicOrbit(SYSTEM, orbit.state, 0.9 * orbit.period))


def test_the_orbit_command(capsys, tmp_path):
    flags = ["halo-south", "--system", "earth-moon", "--point", "L2", "--resonance", "9:2", "--json"]
    assert main(["orbit", *flags, "--out", str(tmp_path)]) == 0
    printed = json.loads(capsys.readouterr().out)
    close(printed["period"], 1.50915, 5e-6)
    close(printed["jacobi"], jacobi(SYSTEM.mu, np.array(printed["state"])), 1e-13)
    rows = np.loadtxt(tmp_path / "trajectory.csv", delimiter=",", skiprows=1)
    close(scipy_flow(SYSTEM.mu, rows[:-1, 2:], np.diff(rows[:, 1])), rows[1:, 2:], 1e-10)
    close([rows[0, 2:], rows[-1, 2:]], [printed["state"]] * 2, 1e-11)
    assert 1 < printed["stability"] < 2 and "<img" in (tmp_path / "report.html").read_text()


def test_the_family_command(capsys, tmp_path):
    assert main(["family", "axial", "--system", "earth-moon", "--point", "L2", "--out", str(tmp_path / "f.csv")]) == 0
    assert "meets another family" in capsys.readouterr().err
    written = r3.read_catalogue(tmp_path / "f.csv").orbits
    close(written.state, family("axial", "L2").orbits.state, 1e-12)


@pytest.mark.parametrize(
    "flags, message",
    [
        (["banana", "--period", "3"], "planar, vertical, halo-north"),
        (["halo-north", "--point", "L4", "--period", "3"], "those at L4 are vertical, axial, axial-south, short, long"),
        (["short", "--mu", "0.1", "--period", "3"], "vertical, axial"),
        (["resonant-4:2", "--period", "3"], "no common factor"),
        (["resonant-3:2-e1.5", "--period", "3"], "from 0.01 to 0.99"),
        (["axial", "--system", "earth-moon", "--period", "9"], "valid range is 3.95"),
    ],
)
def test_a_family_that_does_not_exist_gets_one_line(capsys, flags, message):
    assert main(["orbit", *flags]) == 2
    error = capsys.readouterr().err
    assert message in error and error.count("\n") == 1


@pytest.mark.parametrize("kind", ["halo-north", "vertical"])
def test_a_short_step_gives_evenly_spaced_orbits_that_keep_their_symmetry(kind):
    family = r3.periodic_family(r3.EARTH_MOON, "L1", kind, count=60, step=0.015)
    states, periods = np.asarray(family.orbits.state), np.asarray(family.orbits.period)
    # In the orbit's own size, which for these two is about 0.6 of the unit in which a counted family steps.
    assert len(periods) == 60 and 0.018 < np.median(family.table.steps) <= family.table.steps.max() < 0.028
    close(states[:, [1, 3]], 0.0, 1e-11)
    close(r3.propagate(r3.EARTH_MOON, states, periods).state, states, 1e-10)
