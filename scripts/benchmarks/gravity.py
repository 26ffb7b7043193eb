"""Low Earth orbits in EGM2008 to degree 20. heyoka goes first, and leaves its coefficients, its ends and its error.

heyoka's Earth turns about a fixed pole, which is that of J2000 as the orbits start then. Ours also precesses and nods.
"""

import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from timing import Task, measure, serve

DEGREE, ORBITS, SECONDS = 20, 256, 6000.0
GM, RADIUS_KM = 398600.4415, 6378.1363
# The Earth's angle at J2000 of TDB, and its rate.
ANGLE, RATE = 2 * np.pi * 0.7790572732640 - 64.184 * 7.292115146706979e-5, 7.292115146706979e-5
TOLERANCE = 1e-13


def starts() -> np.ndarray:
    """Circular, from 400 to 800 km high, in random planes."""
    random = np.random.default_rng(0)
    axes, radii = np.linalg.qr(random.normal(size=(ORBITS, 3, 3)))[0], RADIUS_KM + random.uniform(400, 800, (ORBITS, 1))
    return np.hstack([radii * axes[..., 0], np.sqrt(GM / radii) * axes[..., 1]])


def miss_m(ends: np.ndarray, exact: np.ndarray) -> float:
    return float(1000 * np.linalg.norm((ends - exact)[:, :3], axis=1).max())


def theirs(_: str) -> Task:
    import heyoka

    terms = [(n, m) for n in range(2, DEGREE + 1) for m in range(n + 1)]
    rows = (f"gfc {n} {m} {c!r} {s!r}\n" for (n, m), (c, s) in zip(terms, heyoka.model.get_egm2008_CS().tolist()))
    Path("earth.gfc").write_text(f"gravity_constant {GM * 1e9}\nradius {RADIUS_KM * 1e3}\nend_of_head\n{''.join(rows)}")
    x, y, z, *velocity = variables = heyoka.make_vars("x", "y", "z", "vx", "vy", "vz")
    cos, sin = (wave(ANGLE + RATE * heyoka.time) for wave in (heyoka.cos, heyoka.sin))
    fixed = [cos * x + sin * y, cos * y - sin * x, z]
    ax, ay, az = heyoka.model.egm2008_acc(fixed, DEGREE, DEGREE, mu=GM, a=RADIUS_KM)
    system = list(zip(variables, [*velocity, cos * ax - sin * ay, sin * ax + cos * ay, az]))
    states, width = starts(), 2 * heyoka.recommended_simd_size()

    def runner(tolerance: float) -> Callable[[], np.ndarray]:
        solver = heyoka.taylor_adaptive_batch(system, states[:width].T.copy(), compact_mode=True, tol=tolerance)

        def run() -> np.ndarray:
            ends = np.empty_like(states)
            for first in range(0, ORBITS, width):
                solver.set_time(0.0)
                solver.state[:] = states[first : first + width].T
                solver.propagate_until(SECONDS)
                ends[first : first + width] = solver.state.T
            return ends

        return run

    started = time.perf_counter()
    run = runner(TOLERANCE)
    compile_s, ends = time.perf_counter() - started, run()
    np.savez("gravity.npz", ends=ends, error=(error := miss_m(ends, runner(1e-18)())))
    return Task(run, 2, {"compile_s": compile_s, "batch": width, "error_m": error})


def ours(_: str) -> Task:
    import jaxr3bp as r3

    model = r3.Ephemeris(bodies=[], gm={"earth": GM}, span=(-1e5, 1e5), earth_degree=DEGREE, earth_field="earth.gfc")
    states, peer = starts(), np.load("gravity.npz")

    def ends(tolerance: float) -> np.ndarray:
        return np.asarray(r3.propagate(model, states, SECONDS, tolerance=tolerance).state)

    exact, figures = measure(lambda: ends(1e-18), 1)
    for tolerance in 10.0 ** -np.arange(10, 17.1, 0.5):
        if (error := miss_m(ends(tolerance), exact)) <= peer["error"]:
            break
    found = {"tolerance": tolerance, "error_m": error, "m_from_peer": miss_m(exact, peer["ends"])}
    return Task(lambda: ends(tolerance), 2, found | {"compile_s": figures["compile_s"]})


if __name__ == "__main__":
    serve({"heyoka": theirs, "ours": ours}[sys.argv[1]])
