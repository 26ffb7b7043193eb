import jax
import numpy as np
import pytest
from support import PAPER_JACOBI, close, differences, field, jacobi, scipy_flow

import jaxr3bp as r3
from jaxr3bp.model import sky, systems

STATE = np.array([0.8, 0.1, 0.05, 0.02, 0.15, -0.03])


def test_rates_of_the_paper():
    point = r3.libration_point(r3.SUN_EARTH, "L1")
    close(point.rates, [2.5326591740529678, 2.0864535642231075, 2.0152106629966386], 1e-12)
    close(point.gamma, 0.010010977227781406, 1e-15)


@pytest.mark.parametrize("mu", [1e-10, 3e-6, 0.01215, 0.2, 0.5])
@pytest.mark.parametrize("name", ["L1", "L2", "L3", "L4", "L5"])
def test_points_are_equilibria_with_their_eigenvalues(mu, name):
    point = r3.libration_point(r3.RTBP(mu), name)
    close(field(mu, point.state), 0, 1e-14)
    squares = np.linalg.eigvals(differences(lambda state: field(mu, state), point.state, 1e-5 * point.gamma)) ** 2
    assert abs(squares - point.eigenvalues[:, None] ** 2).min(axis=1).max() < 1e-6


def test_point_is_differentiable_in_mu():
    def place(mu):
        return r3.libration_point(r3.RTBP(mu[0]), "L2").state[0]

    close(jax.jit(jax.grad(place))(np.array([0.01])), differences(place, [0.01], 1e-7), rtol=1e-7)


def test_field_follows_from_the_hamiltonian():
    system, canonical = r3.EARTH_MOON, r3.to_momenta(STATE)
    gradient = np.asarray(jax.grad(system.hamiltonian)(canonical))
    close(r3.to_velocities(np.append(gradient[3:], -gradient[:3])), system.vector_field(STATE), 1e-14)
    close(system.vector_field(STATE), field(system.mu, STATE), 1e-14)


def test_jacobi_conventions():
    system = r3.SUN_EARTH
    close(system.jacobi(STATE), jacobi(system.mu, STATE), 1e-14)
    close(system.jacobi(STATE, convention="shifted") - system.jacobi(STATE), 3.00088 - PAPER_JACOBI, 1e-14)


def test_frames():
    close(r3.flip_frame([1, 2, 3, 4, 5, 6]), [-1, -2, 3, -4, -5, 6])
    close(r3.to_velocities(r3.to_momenta(STATE)), STATE, 1e-16)

    def inertial(time):
        return r3.EARTH_MOON.to_inertial(scipy_flow(r3.EARTH_MOON.mu, STATE, time[0]), time[0])

    close(differences(inertial, [0.7], 1e-5)[:3, 0], inertial([0.7])[3:], 1e-8)


def test_units():
    close(r3.SUN_EARTH.units.speed_m_s, 29785, 1)
    close(2 * np.pi * r3.SUN_JUPITER.units.time_years, 11.862, 1e-3)


@pytest.mark.parametrize("mu", [0, -0.1, 0.51, np.nan])
def test_bad_mass_ratio(mu):
    with pytest.raises(r3.InputError, match=r"\(0, 0.5\]"):
        r3.RTBP(mu)
    assert np.isnan(jax.jit(lambda mu: r3.RTBP(mu).jacobi(STATE))(mu))


@pytest.mark.parametrize("resonance", ["9:2", " 9 : 2 ", (9, 2), [18, 4], (np.int64(9), 2)])
def test_a_resonance_counts_synodic_months(resonance):
    close(systems.resonant_period(r3.EARTH_MOON, resonance), 1.50915, 5e-6)
    # Two ninths of a month are 6.5624 days, and 2π is a year.
    close(systems.resonant_period(r3.SUN_EARTH, resonance) / (2 * np.pi) * 365.25636, 6.5624, 1e-4)


@pytest.mark.parametrize("resonance", ["9", "9/2", "9:2:1", "0:2", "9:0", "-9:2", "4.5:1", (9,), (4.5, 1), 4.5, None])
def test_bad_resonance(resonance):
    with pytest.raises(r3.InputError, match="two positive whole numbers"):
        systems.resonant_period(r3.EARTH_MOON, resonance)


@pytest.mark.parametrize("system, named", [(r3.SATURN_TITAN, "saturn-titan"), (r3.RTBP(0.01215), "without units")])
def test_a_resonance_needs_the_moon(system, named):
    with pytest.raises(r3.InputError, match=f"needs earth-moon or sun-earth, not .*{named}"):
        systems.resonant_period(system, "9:2")


# GM of both bodies together in km³/s², and the smaller one's alone, as commonly quoted.
@pytest.mark.parametrize(
    "name, total, smaller",
    [
        ("sun-earth-jpl", 1.327128e11, 4.035e5),
        ("earth-moon", 403503.2, 4902.8),
        ("sun-mars", 1.327125e11, 42828.4),
        ("jupiter-europa", 1.266897e8, 3202.7),
        ("saturn-enceladus", 3.7931e7, 7.21),
        ("saturn-titan", 3.7940e7, 8978.1),
        ("mars-phobos", 42828, 7.1e-4),
    ],
)
def test_jpls_systems_obey_keplers_third_law(name, total, smaller):
    system = systems.named_system(name)
    gm = system.units.length_km**3 / system.units.time_s**2
    close(gm, total, rtol=3e-4 if name.startswith("saturn") else 1e-5)
    # The catalogue's Sun-Earth is 0.5% heavier than the Earth and the Moon, and its Phobos 3% lighter than today's.
    close(system.mu * gm, smaller, rtol={"sun-earth-jpl": 5e-3, "mars-phobos": 3e-2}.get(name, 1e-3))


def test_enceladus_has_the_units_of_jpls_download(data):
    rows = np.loadtxt(data / "jpl-more/jpl_saturn_enceladus_l1_halo.csv", delimiter=",", quotechar='"', skiprows=1)
    *_, period, days, _, mu = rows.T
    close(period * systems.SATURN_ENCELADUS.units.time_s / 86400, days, rtol=1e-14)
    close(mu, systems.SATURN_ENCELADUS.mu)


def test_a_mass_ratio_finds_its_system():
    for name, system in systems.SYSTEMS.items():
        assert systems.system_with_mass_ratio(system.mu, systems.SYSTEMS.values()).units.name == name.removesuffix(
            "-jpl"
        )
    assert systems.system_with_mass_ratio(0.1).units is None
    assert systems.system_with_mass_ratio(r3.JUPITER_EUROPA.mu).units is None


def test_both_sun_earth_systems_have_one_sky():
    papers, jpls = r3.SUN_EARTH, systems.SUN_EARTH_JPL
    assert sky.describe_model(jpls) == sky.describe_model(papers) and "Moon is absent" in sky.describe_model(jpls)
    close(sky.orientation(jpls.units, 1e8).axes, sky.orientation(papers.units, 1e8).axes)
    close(systems.resonant_period(jpls, "1:6"), systems.resonant_period(papers, "1:6"), rtol=1e-7)


def test_a_system_from_gm():
    system = systems.system_from_gm(398600.435, 4902.8, 384400, radii_km=(6378, 1737), bodies=("Earth", "Moon"))
    close(system.mu, r3.EARTH_MOON.mu, rtol=1e-6)
    close(2 * np.pi * system.units.time_s / 86400, 27.2846, 1e-4)
    close(system.radii * 384400, [6378, 1737], 1e-9)
    close(systems.resonant_period(system, "9:2"), 1.50915, 5e-6)


@pytest.mark.parametrize(
    "values, options, message",
    [
        ((1, 2, 10), {}, "larger body comes first"),
        ((2, 0, 10), {}, "must be positive"),
        ((2, 1, np.inf), {}, "distance_km must be one finite number"),
        ((2, 1, 10), {"radii_km": (6, 4)}, "touch"),
        ((2, 1, 10), {"radii_km": 3}, "two radii"),
        ((2, 1, 10), {"bodies": "Io"}, "two strings"),
    ],
)
def test_bad_system(values, options, message):
    with pytest.raises(r3.InputError, match=message):
        systems.system_from_gm(*values, **options)
