"""jaxr3bp's side of the benchmark, through the public API."""

import dataclasses
import functools
import json
import resource
import sys
import time
import timeit
import tracemalloc
import warnings
from pathlib import Path
from unittest import mock

import jax
import numpy as np
from timing import ARC_DAYS, DURATION, EARTH_MOON_MU, HALOS, MU, ORDER, Task, measure, serve

import jaxr3bp as r3

Figures = dict[str, float]
SYSTEM = r3.RTBP(MU)


def paper_nhim() -> r3.NHIM:
    return r3.NHIM(r3.SUN_EARTH, jacobi=3.00088, convention="shifted")


def manifold_starts() -> np.ndarray:
    """1,024 orbits of the unstable manifold of I = 4, between the two channels, so all end near the fly-by."""
    planar, vertical = np.linspace(0.5, 1.3, 32), np.linspace(0, 2 * np.pi, 32, endpoint=False)
    return np.asarray(paper_nhim().local_manifold(4.0, planar[:, None], vertical)).reshape(-1, 6)


def workload() -> Figures:
    np.save("workload.npy", manifold_starts())
    return {}


def dopri() -> Figures:
    """Plain diffrax under vmap, against the Taylor path at its loosest tolerance that is at least as accurate."""
    import diffrax

    starts = manifold_starts()
    reference = r3.propagate(SYSTEM, starts, DURATION, solver=r3.Taylor(22), tolerance=1e-18).state

    @jax.jit
    def integrate(tolerance: float) -> jax.Array:
        def one(start: jax.Array) -> jax.Array:
            control = diffrax.PIDController(rtol=tolerance, atol=tolerance)
            term, solver = diffrax.ODETerm(SYSTEM), diffrax.Dopri8()
            return diffrax.diffeqsolve(term, solver, 0.0, DURATION, None, start, stepsize_controller=control).ys[0]

        return jax.vmap(one)(starts)

    end, theirs = measure(lambda: integrate(1e-14).block_until_ready(), 5)
    their_error = float(abs(end - reference).max())
    for tolerance in 10.0 ** -np.arange(10, 18):
        end, ours = measure(lambda at=tolerance: r3.propagate(SYSTEM, starts, DURATION, tolerance=at).state, 20)
        if (error := float(abs(end - reference).max())) <= their_error:
            break
    return {
        "dopri8_us": theirs["seconds"] / len(starts) * 1e6,
        "dopri8_error": their_error,
        "taylor_us": ours["seconds"] / len(starts) * 1e6,
        "taylor_error": error,
        "times_faster": theirs["seconds"] / ours["seconds"],
    }


def halos(_: str) -> Task:
    """From the mass ratio alone, so with the planar family before it, and with its bifurcations."""
    system = r3.RTBP(EARTH_MOON_MU)
    # This step covers the same heights as the peer's family.
    grow = functools.partial(r3.periodic_family, system, "L1", "halo-north", count=HALOS, step=0.0091)
    family, figures = measure(grow, 1)
    last_z = float(family.orbits.state[-1, 2])
    return Task(grow, 2, {"compile_s": figures["compile_s"], "orbits": len(family.orbits), "last_z": last_z})


def tori() -> Figures:
    """Earth-Moon L1 quasi-halos at C = 3.13, each to 1e-10. The single one lies between the last two."""
    halo = r3.periodic_family(r3.EARTH_MOON, "L1", "halo-north", count=25).select(jacobi=3.13)
    family, whole = measure(lambda: r3.torus_family(halo, count=50, step=0.01), 1)
    torus, one = measure(lambda: family.select(rotation=(family[-2].rotation + family[-1].rotation) / 2), 3)
    figures = {"family_s": whole["seconds"], "tori": len(family), "one_s": one["seconds"]}
    return figures | {
        "harmonics": len(torus.curve) // 2,
        "error": float(torus.error),
        "rotation": float(torus.rotation),
    }


def quiet_arcs() -> Figures:
    """1,024 states of an orbit that stays near L1 in the ephemeris, each with its own date."""
    orbit = r3.to_ephemeris(paper_nhim(), action=4.0, epoch="2030-01-01", revolutions=4)
    et = orbit.et[0] + np.linspace(0, 365 * 86400, 1024)
    np.save("arcs.npy", np.column_stack([et, orbit.states_at(et)]))
    return {}


def arcs(allowed_m: float) -> Figures:
    """At the loosest tolerance whose largest error, against our tightest, is within the peer's."""
    model, table = r3.Ephemeris(), np.load("arcs.npy")

    def ends(tolerance: float, rows: slice = slice(None)) -> np.ndarray:
        options = {"start_time": table[rows, 0], "tolerance": tolerance}
        return np.asarray(r3.propagate(model, table[rows, 1:], ARC_DAYS * 86400, **options).state[:, :3])

    some = slice(None, None, 16)
    exact = ends(1e-16, some)
    for tolerance in 10.0 ** -np.arange(9, 15.5, 0.5):
        if (error := 1000 * np.linalg.norm(ends(tolerance, some) - exact, axis=1).max()) <= allowed_m:
            break
    found, figures = measure(lambda: ends(tolerance), 2)
    apart = np.median(np.linalg.norm(found - np.load("peer-arcs.npy"), axis=1))
    return {"seconds": figures["seconds"], "tolerance": tolerance, "error_m": error, "median_km_from_peer": apart}


def equal_arcs(_: str) -> Task:
    """The same arcs for two trees in turn. The first leaves its error at 1e-10, which the second has to match."""
    model, table, first = r3.Ephemeris(), np.load("arcs.npy"), not Path("arc-ends.npz").exists()

    def ends(tolerance: float, rows: slice = slice(None)) -> np.ndarray:
        options = {"start_time": table[rows, 0], "tolerance": tolerance}
        return np.asarray(r3.propagate(model, table[rows, 1:], ARC_DAYS * 86400, **options).state[:, :3])

    some = slice(None, None, 16)
    exact = ends(1e-16, some) if first else np.load("arc-ends.npz")["exact"]
    for tolerance in 10.0 ** -np.arange(10, 15.1, 0.25):
        error = 1000 * np.linalg.norm(ends(tolerance, some) - exact, axis=1).max()
        if first:
            np.savez("arc-ends.npz", exact=exact, error=error)
        if error <= np.load("arc-ends.npz")["error"]:
            break
    return Task(lambda: ends(tolerance), 1, {"tolerance": tolerance, "error_m": error})


def first_call(name: str) -> Figures:
    """After the imports, with no cache."""
    calls = {
        "correct_orbit": functools.partial(r3.correct_orbit, r3.EARTH_MOON, [0.8234, 0, 0.0208, 0, 0.1332, 0]),
        "periodic_orbit": functools.partial(r3.periodic_orbit, r3.EARTH_MOON, "halo-south", "L2", resonance="9:2"),
    }
    started = time.perf_counter()
    period = float(calls[name]().period)
    return {"wall_s": time.perf_counter() - started, "period": period}


def keeping(folder: str) -> Figures:
    orbit = r3.load(f"{folder}/transfer.npz")
    result, figures = measure(lambda: r3.station_keeping(orbit, runs=1000), 1)
    return figures | dict(zip(("m_s_50", "m_s_90", "m_s_99"), result.percentiles())) | {"lost": result.share_lost}


def halo_year(_: str) -> Task:
    halo = r3.periodic_orbit(r3.EARTH_MOON, "halo-south", "L2", resonance="9:2")
    orbit = r3.to_ephemeris(halo, epoch="2030-01-01", revolutions=56)
    median = float(r3.station_keeping(orbit, runs=32).percentiles(50))
    return Task(lambda: r3.station_keeping(orbit, runs=1000), 1, {"m_s_50": median})


def rates() -> Figures:
    channel = r3.find_channels(paper_nhim())[0]
    fit = r3.fit_scattering_map(channel)
    points = np.random.default_rng(0).uniform(0.5, 7, (2, 10**6))
    exact, series = measure(lambda: channel(*points[:, :4096]), 2)[1], measure(lambda: fit(*points), 2)[1]
    return {"exact_solves_a_second": 4096 / exact["seconds"], "ssm_points_a_second": 10**6 / series["seconds"]}


def refine() -> Figures:
    """Memory is the peak of NumPy's and Python's allocations in one call, and leaves out compiled code."""
    nhim = paper_nhim()
    maps = [r3.fit_scattering_map(channel) for channel in r3.find_channels(nhim)]
    short, figures = r3.plan_transfer(nhim, maps, start=(2.0, 1.5), target=2.2), {}
    for jumps in (22, 220, 2200):
        # One channel alone stays on an invariant curve, so this word can be as long as we like.
        controls = short.controls._replace(burn_phase=np.zeros(jumps + 1), burn_size=np.zeros(jumps + 1))
        plan = dataclasses.replace(short, word=((0, 1),) + ((-1, 1),) * (jumps - 1), controls=controls)
        guess = r3.pseudo_orbit(plan)
        figures[f"seconds_{jumps}"] = measure(lambda guess=guess: r3.refine(guess, replan=False), 2)[1]["seconds"]
        tracemalloc.start()
        r3.refine(guess, replan=False)
        figures[f"mb_{jumps}"] = tracemalloc.get_traced_memory()[1] / 2**20
        tracemalloc.stop()
    return figures


def dijkstra_orbit() -> Figures:
    nhim = paper_nhim()
    maps = [r3.fit_scattering_map(channel) for channel in r3.find_channels(nhim)]
    r3.save("pseudo.npz", r3.pseudo_orbit(r3.plan_transfer(nhim, maps, start=(1, 1.5), target=7, planner="dijkstra")))
    return {}


def optimiser(parts: int) -> Figures:
    """Its lowest fly-by raised between fixed ends, with each arc in parts. Memory is the growth of the peak."""
    from jaxr3bp.shooting.optimiser import Descent

    orbit, seconds, run = r3.load("pseudo.npz"), [], Descent.run
    whole = orbit.chain()
    times = np.interp(np.arange(parts * len(whole.burns) + 1) / parts, np.arange(len(whole.times)), whole.times)
    chain, floor, before = r3.Chain(whole.model, whole.states(times), times), 1.027 * orbit.closest[1], peak_mb()

    def timed(descent: Descent, iterations: int) -> None:
        seconds.append(timeit.timeit(lambda: run(descent, iterations), number=1))

    with mock.patch.object(Descent, "run", timed), warnings.catch_warnings(action="ignore"):
        ends = {"first": chain.nodes[0], "last": chain.nodes[-1], "max_iterations": 20}
        chain.optimize(lambda flight: flight.delta_v, at_least=lambda flight: flight.closest[:, 1] - floor, **ends)
    return {"nodes": len(times), "seconds": float(np.mean(seconds[1:])), "mb": peak_mb() - before}


def peak_mb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def scale(count: int) -> Figures:
    starts = np.resize(manifold_starts(), (count, 6))
    r3.propagate(SYSTEM, starts[:1000], DURATION)
    before = peak_mb()
    size, figures = measure(lambda: sum(leaf.nbytes for leaf in r3.propagate(SYSTEM, starts, DURATION)[:5]), 3)
    return {"seconds": figures["seconds"], "output_mb": size / 2**20, "peak_growth_mb": peak_mb() - before}


if __name__ == "__main__":
    tasks = {
        "workload": workload,
        "normal_form": lambda: measure(lambda: r3.birkhoff_hamiltonian(SYSTEM, order=ORDER), 5)[1],
        "tori": tori,
        "quiet_arcs": quiet_arcs,
        "arcs": lambda: arcs(float(sys.argv[2])),
        "keeping": lambda: keeping(sys.argv[2]),
        "first_call": lambda: first_call(sys.argv[2]),
        "dopri": dopri,
        "rates": rates,
        "refine": refine,
        "dijkstra_orbit": dijkstra_orbit,
        "optimiser": lambda: optimiser(int(sys.argv[2])),
        "scale": lambda: scale(int(sys.argv[2])),
    }
    if duel := {"halos": halos, "equal_arcs": equal_arcs, "halo_year": halo_year}.get(sys.argv[1]):
        serve(duel)
    else:
        print(json.dumps(tasks[sys.argv[1]]()))
