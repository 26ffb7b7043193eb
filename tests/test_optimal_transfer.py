"""Impulsive and low-thrust transfers with no guess, each flown again by SciPy."""

import json

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import ROOT, assert_real_orbit, close, differences, field, jpl_field, row_defects

import jaxr3bp as r3
from jaxr3bp.cli.main import main

E = r3.EARTH_MOON
# The problems of Caleb's DADDy, after Aziz, Scheeres and Lantoine (2019).
DADDY = r3.RTBP(0.012150584269940354, r3.Units(384399.0, 1 / 2.6653247794757194e-6, (6378.0, 1738.0)))
DADDY_ENGINE = r3.Engine(newtons=0.5, isp_s=2000 * 9.81 / 9.80665, mass_kg=1000)
LYAPUNOVS = np.array(
    [
        [0.8559901236470353, 0.1243646, 0, 0.09484487349800502, 0.04410703034927751, 0],
        [1.0959752057722425, 0.11526, 0, 0.03747050582405373, 0.1267380572111889, 0],
    ]
)
HALOS = np.array(
    [
        [1.160797311, 0, -0.12269696820337475, 0, -0.20768326513738075, 0],
        [0.848710153, 0, 0.17388998538319206, 0, 0.26350093896218163, 0],
    ]
)


def flown(transfer, rates=None):
    """The largest miss when SciPy flies each node to the next, with the mass, and the least distance from the Moon."""
    spans, speed = np.diff(transfer.times)[:, None], transfer.statement.exhaust_speed or np.inf
    rates = rates or (lambda _, states: field(transfer.model.mu, states))
    nodes, thrust = np.column_stack([transfer.nodes, transfer.masses]), transfer.thrust[:-1]

    def whole(share, flat):
        states = flat.reshape(-1, 7)
        craft = rates(share * spans[:, 0], states[:, :6]) + np.hstack([0 * thrust, thrust]) / states[:, 6:]
        return (spans * np.column_stack([craft, -np.linalg.norm(thrust, axis=1) / speed])).ravel()

    ends = solve_ivp(whole, (0, 1), nodes[:-1].ravel(), "DOP853", rtol=1e-13, atol=1e-14).y[:, -1].reshape(-1, 7)
    ends[:, 3:6] += transfer.burns[1:]
    return abs(ends - nodes[1:]).max()


def assert_sound(transfer, start, target, greatest=None, statuses=("optimal",)):
    assert transfer.status in statuses and transfer.violation < 1e-9 and flown(transfer) < 1e-9
    close(transfer.nodes[0] - np.append(np.zeros(3), transfer.burns[0]), start, 1e-9)
    close(transfer.nodes[-1], target, 1e-9)
    assert (transfer.closest >= transfer.model.radii).all()
    if greatest is not None:
        assert np.linalg.norm(transfer.thrust, axis=1).max() <= greatest * (1 + 1e-9)
        close([transfer.masses[0], transfer.masses[-1]], [1, 1 - transfer.fuel], 1e-10)


def primer_sizes(transfer, times):
    return np.linalg.norm(transfer.primer(times), axis=-1)


@pytest.fixture(scope="module")
def lyapunov():
    return r3.optimal_transfer(*LYAPUNOVS, model=DADDY, days=12, engine=DADDY_ENGINE, guesses=6)


@pytest.fixture(scope="module")
def orbits():
    return [r3.periodic_orbit(E, "planar", point, jacobi=jacobi) for point, jacobi in (("L1", 3.17), ("L2", 3.15))]


@pytest.fixture(scope="module")
def impulsive(orbits):
    return r3.optimal_transfer(*orbits, max_days=14, guesses=8)


def test_daddys_lyapunov_transfer(lyapunov):
    assert_sound(lyapunov, *LYAPUNOVS, DADDY_ENGINE.in_units_of(DADDY)[0])
    close(1000 * lyapunov.fuel, 2.513, rtol=1e-3)
    close(1000 * lyapunov.fuel, 2.512, 1e-3)
    close(lyapunov.days, 12, 1e-12)
    close(lyapunov.delta_v_m_s, -2000 * 9.81 * np.log(1 - lyapunov.fuel), rtol=1e-12)


def test_the_mesh_follows_the_switches_and_the_primer_says_where_they_are(lyapunov):
    throttles = np.linalg.norm(lyapunov.thrust[:-1], axis=1) / DADDY_ENGINE.in_units_of(DADDY)[0]
    spans, middles = np.diff(lyapunov.times), (lyapunov.times[1:] + lyapunov.times[:-1]) / 2
    is_partial = (throttles > 0) & (throttles < 1 - 1e-9)
    assert (throttles == 0).sum() > 5 and (spans * throttles * (1 - throttles)).sum() < 0.03 * spans @ throttles
    sizes = primer_sizes(lyapunov, middles)
    assert sizes[throttles == 0].max() < 1.002 and sizes[~is_partial & (throttles > 0)].min() > 0.998
    directions = (lyapunov.primer(middles) / sizes[:, None] * lyapunov.thrust[:-1]).sum(axis=1)
    close(directions, np.linalg.norm(lyapunov.thrust[:-1], axis=1), rtol=1e-3)


def test_daddys_halo_transfer():
    best = r3.optimal_transfer(*HALOS, model=DADDY, days=20, engine=DADDY_ENGINE, guesses=12)
    assert_sound(best, *HALOS, DADDY_ENGINE.in_units_of(DADDY)[0])
    close(1000 * best.fuel, 18.57, 0.01)
    costs = [best.cost, *(other.cost for other in best.others)]
    assert len(costs) > 1 and (np.diff(costs) > 1e-3 * best.cost).all()


@pytest.mark.thorough
def test_the_slopes_of_the_least_fuel(lyapunov):
    def fuel(inputs):
        newtons, isp_s, shift = inputs * np.array([1, 1000, 0.1])
        engine, start = r3.Engine(newtons=newtons, isp_s=isp_s, mass_kg=1000), LYAPUNOVS[0] + shift * np.eye(6)[4]
        return r3.optimal_transfer(start, LYAPUNOVS[1], model=DADDY, days=12, engine=engine, guess=lyapunov).fuel

    at = np.array([0.15, 2.0, 0.0])
    expected = differences(fuel, at, 2e-3)
    assert abs(expected).min() > 1e-4
    close(jax.grad(fuel)(at), expected, rtol=0.01)


def test_least_time_thrusts_all_the_way(lyapunov):
    engine = r3.Engine(0.5, 20.0)
    best = r3.optimal_transfer(*LYAPUNOVS, model=DADDY, time=(0, 3), engine=engine, least="time", guesses=4)
    assert_sound(best, *LYAPUNOVS, 0.5)
    close(np.linalg.norm(best.thrust[:-1], axis=1), 0.5, rtol=1e-6)
    close(best.elapsed, best.times[-1], 1e-12)
    with pytest.raises(r3.SolveError, match="no transfer was found.*more time or more thrust"):
        r3.optimal_transfer(*LYAPUNOVS, model=DADDY, time=0.9 * float(best.elapsed), engine=engine, guesses=2)


def test_burns_between_two_orbits_meet_lawdens_conditions(impulsive, orbits):
    ends = [orbit.states(phase / (2 * np.pi))[0] for orbit, phase in zip(orbits, impulsive.phases)]
    assert_sound(impulsive, *ends)
    sizes = np.linalg.norm(impulsive.burns, axis=1)
    assert impulsive.days <= 14 * (1 + 1e-9) and 2 <= np.count_nonzero(sizes) <= 6 < len(sizes)
    close(impulsive.delta_v, sizes.sum(), 1e-12)
    assert primer_sizes(impulsive, np.linspace(0, impulsive.times[-1], 500)).max() < 1.005
    close(impulsive.primer(impulsive.times[sizes > 0]), (impulsive.burns.T / (sizes + 1e-300)).T[sizes > 0], 2e-3)
    # No burn changes the Jacobi constant faster than one along the velocity.
    speed = np.linalg.norm(impulsive.nodes[sizes > 0, 3:], axis=1).max()
    assert 0.02 / (2 * (speed + sizes.max())) < impulsive.delta_v


@pytest.mark.thorough
def test_the_least_delta_v_has_its_slope_in_the_mass_ratio():
    def least(mu, guess=None):
        options = {"guesses": 4} if guess is None else {"guess": guess}
        return r3.optimal_transfer(*LYAPUNOVS, model=r3.RTBP(mu[0]), time=2.5, **options)

    at = np.array([E.mu])
    best = least(at)
    expected = differences(lambda mu: least(mu, best).delta_v, at, 2e-5)
    close(jax.grad(lambda mu: least(mu, best).delta_v)(at), expected, rtol=2e-3)
    assert np.isnan(jax.grad(lambda mu: least(mu, best).nodes[3, 0])(at)).all()


def test_a_least_altitude_holds_exactly(impulsive, orbits):
    floor = 1.3 * impulsive.closest[1]
    higher = r3.optimal_transfer(*orbits, max_days=14, min_altitude=[0, floor - E.radii[1]], guess=impulsive)
    assert higher.delta_v > impulsive.delta_v and floor <= higher.closest[1] < floor * (1 + 1e-6)
    track = higher.states(np.linspace(0, higher.times[-1], 3000))
    close(np.linalg.norm(track[:, :3] - np.array([1 - E.mu, 0, 0]), axis=1).min(), floor, rtol=1e-4)


def test_from_a_torus_in_a_model_that_depends_on_the_time(orbits):
    torus = r3.invariant_torus(E, "lissajous", "L1", jacobi=3.18, z_amplitude_km=5000)
    model = r3.BicircularProblem(E, 328900.5, 388.81)
    best = r3.optimal_transfer(torus, orbits[0], model=model, time=(1, 3), start_time=0.4, guesses=4)
    assert best.status == "optimal" and best.times[0] == 0.4 and 1 <= best.elapsed <= 3 + 1e-9
    close(best.nodes[0] - np.append(np.zeros(3), best.burns[0]), torus.states(*best.phases[0]), 1e-9)
    assert flown(best, lambda since, states: np.asarray(model(best.times[:-1] + since, states))) < 1e-9
    assert primer_sizes(best, np.linspace(0.4, best.times[-1], 300)).max() < 1.005


def test_it_is_optimised_again_in_the_ephemeris(impulsive, tmp_path):
    real = impulsive.to_ephemeris("2030-03-01")
    assert real.status == "optimal" and real.times[0] == r3.parse_date("2030-03-01") and real.days <= 14 + 1e-8
    assert abs(real.delta_v_m_s - impulsive.delta_v_m_s) < 40
    assert primer_sizes(real, np.linspace(real.times[0], real.times[-1], 300)).max() < 1.005
    r3.write_csv(tmp_path / "states.csv", real)
    rows = np.loadtxt(tmp_path / "states.csv", delimiter=",", skiprows=1)
    assert_real_orbit(rows[:, 0], rows[:, 1], rows[:, 2:])
    arrival = real.model.to_rotating(E, rows[-1, 2:], rows[-1, 1])
    close(E.jacobi(arrival), 3.15, 1e-8)
    r3.save(tmp_path / "real.npz", real)
    close(r3.load(tmp_path / "real.npz").states(rows[5:9, 1]), real.states(rows[5:9, 1]), rtol=1e-12)


@pytest.mark.thorough
def test_the_command_with_an_engine_in_the_ephemeris(orbits, tmp_path):
    r3.save(tmp_path / "a.npz", orbits[0])
    end = ",".join(map(str, np.asarray(orbits[1].state)))
    flags = [
        "--days",
        "10,14",
        "--newtons",
        "1",
        "--isp",
        "2000",
        "--mass-kg",
        "1000",
        "--guesses",
        "4",
        "--model",
        "ephemeris",
        "--quiet",
    ]
    assert main(["optimize", f"--start={tmp_path / 'a.npz'}", f"--end={end}", "--out", str(tmp_path), *flags]) == 0
    transfer, summary = r3.load(tmp_path / "transfer.npz"), json.loads((tmp_path / "summary.json").read_text())
    assert flown(transfer, lambda since, states: jpl_field(transfer.times[:-1], states, later=since)) < 1e-4
    close(np.linalg.norm(transfer.thrust, axis=1).max(), 1e-6, rtol=1e-9)
    close(summary["fuel_kg"], 1000 * (1 - transfer.masses[-1]), rtol=1e-9)
    dates = np.linspace(transfer.times[0], transfer.times[-1], 40)[1:-1]
    close(r3.read_ephemeris(tmp_path / "trajectory.bsp", et=dates).states, transfer.states(dates), 1e-4)
    assert "Low thrust: up to" in (tmp_path / "trajectory.oem").read_text()


@pytest.mark.parametrize("engine", [[], ["--thrust", "0.2", "--exhaust-speed", "19"]])
def test_the_commands_rows_fly_from_start_to_end(engine, tmp_path, capsys):
    ends = [f"--{name}={','.join(map(str, state))}" for name, state in zip(("start", "end"), LYAPUNOVS)]
    flags = ["--system", "earth-moon", "--time", "2.7", "--guesses", "4", "--out", str(tmp_path), *engine]
    assert main(["optimize", *ends, *flags]) == 0 and ": optimal" in capsys.readouterr().out
    summary, text = json.loads((tmp_path / "summary.json").read_text()), (tmp_path / "trajectory.csv").read_text()
    assert text.startswith("segment,t,x,y,z,vx,vy,vz" + (",m,ux,uy,uz\n" if engine else "\n"))
    rows = np.loadtxt(tmp_path / "trajectory.csv", delimiter=",", skiprows=1)
    close(rows[[0, -1], 1:8], np.column_stack([[0, 2.7], LYAPUNOVS]), 1e-10)
    assert (tmp_path / "report.html").read_text().count("<img") == 4
    if not engine:
        jumps = np.diff(rows, axis=0)[np.diff(rows[:, 0]) > 0]
        close(row_defects(E.mu, rows[:, 0], rows[:, 1], rows[:, 2:]), 0, 1e-10)
        close(np.linalg.norm(jumps[:, 5:], axis=1), [burn["delta_v"] for burn in summary["burns"]], 1e-10)
        return
    state = rows[0, 2:9]
    for row, span in zip(rows, np.diff(rows[:, 1])):

        def rates(_, at, thrust=row[9:]):
            return np.append(field(E.mu, at[:6]) + np.append(np.zeros(3), thrust) / at[6], -np.linalg.norm(thrust) / 19)

        state = solve_ivp(rates, (0, span), state, "DOP853", rtol=1e-13, atol=1e-14).y[:, -1]
    close(state, np.append(LYAPUNOVS[1], summary["final_mass"]), 1e-8)


def test_a_stored_transfer_opens_whole(lyapunov, impulsive, tmp_path):
    for transfer in lyapunov, impulsive:
        r3.save(tmp_path / "transfer.npz", transfer)
        again = r3.load(tmp_path / "transfer.npz")
        assert r3.summarize(again) == r3.summarize(transfer)
        close(again.primer(transfer.times), transfer.primer(transfer.times))
    stored = r3.load(ROOT / "tests" / "fixtures" / "format-3" / "optimal_transfer.npz")
    assert flown(stored) < 1e-9 and stored.status == "optimal" and [len(each) for each in stored.phases] == [1, 1]


def test_bad_requests(orbits, impulsive):
    other = r3.PeriodicOrbit(r3.SUN_EARTH, orbits[1].state, orbits[1].period)
    batch = r3.PeriodicOrbit(E, np.tile(orbits[0].state, (2, 1)), np.ones(2))
    states = {"start": LYAPUNOVS[0], "target": LYAPUNOVS[1]}
    for changes, message in (
        ({"target": other}, "of one system"),
        ({"model": r3.SUN_EARTH}, "of one system"),
        (states, "give the model"),
        ({"start": batch}, "not a batch of 2"),
        ({"start": np.zeros(5)}, "six numbers"),
        ({"start": [1 - E.mu, 0.001, 0, 0, 0, 0]}, "inside a body"),
        ({"time": None}, "in one way"),
        ({"days": 3}, "in one way"),
        ({"time": (3, 2)}, "must not fall"),
        ({"least": "time"}, "needs an engine"),
        ({"least": "mass"}, '"fuel" or "time"'),
        ({"min_altitude": -1}, "zero or more"),
        ({"epoch": "2030-01-01"}, "needs an Ephemeris"),
        ({"model": r3.Ephemeris()}, "needs its epoch"),
        ({"engine": r3.Engine(0.1, 10), "guess": impulsive}, "of the same kind"),
        (states | {"model": r3.RTBP(0.01), "engine": DADDY_ENGINE}, "needs fixed physical units"),
    ):
        with pytest.raises(r3.InputError, match=message):
            r3.optimal_transfer(**{"start": orbits[0], "target": orbits[1], "time": 2.0} | changes)
    for arguments in ({"thrust": 1}, {"thrust": 1, "isp_s": 300}, {"thrust": 0, "exhaust_speed": 1}):
        with pytest.raises(r3.InputError, match="an engine needs|one positive number"):
            r3.Engine(**arguments)
    with pytest.raises(r3.InputError, match="to_ephemeris first"):
        r3.write_spk("unused.bsp", impulsive)


@pytest.mark.slow
def test_zhangs_transfer_from_a_geostationary_transfer_orbit():
    system = r3.RTBP(0.0121506683, r3.Units(384405.0, 375676.967, (6378.0, 1738.0)))
    start = [-0.019488511458668, -0.016033479812051, 0, 8.918881923678198, -4.081793688818725, 0]
    target = [0.823385182067467, 0, -0.022277556273235, 0, 0.134184170262437, 0]
    engine = r3.Engine(newtons=10, isp_s=3000, mass_kg=1500)
    best = r3.optimal_transfer(start, target, model=system, days=8.6404, engine=engine)
    assert_sound(best, start, target, engine.in_units_of(system)[0])
    close(1 - best.fuel, 0.9105, 1e-5)
    assert len(r3.summarize(best)["thrust_arcs"]) == 7


@pytest.mark.slow
def test_the_tops_problems(data):
    """Against the best of ten random starts by pykep 3.0.1 and IPOPT."""
    table = [0.984349, 0.982456, 0.976339, 0, 0.967787, 0.983658, 0.889304, 0.925412, 0.994659, 0.962740, 0.911833]
    problems, short = json.loads((data / "low-thrust" / "tops_cr3bp.json").read_text()).values(), 0
    for problem, mass in zip(problems, [*table, 0.999765, 0.994829, 0], strict=True):
        ends, engine = (problem["state_s"], problem["state_f"]), r3.Engine(problem["max_thrust"], problem["veff"])
        model = r3.RTBP(problem["mu_cr3bp"], E.units)
        best = r3.optimal_transfer(*ends, model=model, time=tuple(problem["tof_bounds"]), engine=engine)
        # P1 converges, but closing its last gaps costs 0.5% more fuel than its multipliers foretell.
        assert_sound(best, *ends, problem["max_thrust"], ("optimal", "feasible") if mass == table[1] else ("optimal",))
        short += 1 - best.fuel < mass - 1e-3
    assert short <= 1
