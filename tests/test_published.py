"""A few figures from each source of reference data, so that a clone without those files still checks against them.

docs/accuracy.md says where the whole files are.
"""

import numpy as np
import pytest
from support import close, turned

import jaxr3bp as r3


def test_roldans_maps_and_frequencies(channels, nhim):
    """Pablo Roldan: `roldanpau/ndft` and `roldanpau/tm`."""
    first, second = channels
    for (action, phase), (expected_action, expected_phase) in [
        (first(2.0, 0.69367933790527170), (1.82, 4.9776172914050818)),
        (second(5.0, 1.0467172110548018), (5.94, 3.9966559417063365)),
        (first.transition(2.0, 0.90677844599284918)[:2], (1.84, 4.8295340710240282)),
    ]:
        close([action - expected_action, turned(phase - expected_phase)], 0, 1.2e-5)
    close(nhim.frequencies(7.0), [2.5053313660432974, 2.0781208798199020, 2.0155777552071199], 1e-7)


@pytest.mark.parametrize(
    "mu, point, expected",
    [
        (3.0542e-6, "L1", [0.028491821385081773, 0.0022838591648862983, 0.0001047044789790827]),
        (0.01215058560962404, "L2", [0.018182225336342395, 0.0008161655101587839, -0.0001678094612191255]),
    ],
)
def test_hunsbergers_coefficients(mu, point, expected):
    """Carson Hunsberger: `CarsonHunsberger/NF_CR3BP_Python`."""
    terms = r3.birkhoff_hamiltonian(r3.RTBP(mu), point, order=10).terms()
    close([terms[3, 1, 1], terms[1, 4, 0], terms[0, 0, 5]], expected, rtol=3e-11)


@pytest.mark.parametrize(
    "system, kind, point, jacobi, x, period, stability",
    [
        (
            r3.EARTH_MOON,
            "halo-north",
            "L1",
            3.0781810339878399,
            0.83098938597806737,
            2.7857625532401746,
            161.4989318505,
        ),
        (r3.EARTH_MOON, "dro", None, 3.0119798477785502, 0.89262924115403564, 1.4219451141642026, 1.0),
        (
            r3.SATURN_ENCELADUS,
            "halo-north",
            "L1",
            3.0000369816330998,
            0.9979155451523428,
            2.007975597331347,
            1.559595109,
        ),
    ],
)
def test_jpls_orbits(system, kind, point, jacobi, x, period, stability):
    """NASA/JPL's Three-Body Periodic Orbits catalogue."""
    orbit = r3.periodic_family(system, point, kind, through_bodies=True).select(period=period, occurrence=int(x < 0.85))
    close([orbit.jacobi, orbit.states([0.0, 0.5])[:, 0].min() if kind == "dro" else orbit.state[0]], [jacobi, x], 1e-9)
    close(orbit.stability_index(), stability, rtol=1e-6)


def test_aguilars_first_axial_orbit():
    """`araguilar1/astro_code`, which gives four decimals."""
    first = r3.periodic_family(r3.EARTH_MOON, "L1", "axial", count=2).orbits[0]
    close([first.state[0], first.state[4], first.period], [0.7816, 0.4432, 3.95], 3e-4)


def test_flown_and_planned_spacecraft():
    """CAPSTONE from NASA/JPL Horizons (model-transcribed), and IMAP's design orbit from the University of Colorado."""
    model, et = r3.Ephemeris(), np.array([r3.parse_date("2023-03-01"), 830e6])
    spans = np.array([43200.0, 86400.0])
    capstone = [-14020.11259977861, 40246.96708925668, -49966.68907537949, 0.05201177299, 0.07385192463, -0.1177596558]
    imap = [1278412.262510948, 797243.192125112, 452274.800046856, -0.12776285, 0.174419648, 0.084948682]
    starts = np.array([np.array(capstone) + model.state_of("moon", et[0]), imap])
    ends = np.asarray(r3.propagate(model, starts, spans, start_time=et).state)
    from_moon = ends[0] - model.state_of("moon", et[0] + spans[0])
    # Sunlight and the Moon's shape move each by a few hundred metres.
    close(from_moon[:3], [-11510.70592886474, 42859.52510674176, -53888.70776143605], 0.5)
    close(ends[1, :3], [1267270.767215492, 812090.785096426, 459447.779031992], 0.5)
