"""heyoka on each workload, at its default tolerance, and in long double for the reference. It needs no jaxr3bp."""

import time
from collections.abc import Callable
from typing import Any

import heyoka
import numpy as np
from timing import Task, measure, serve
from workloads import ECCENTRICITY, EXHAUST_SPEED, SUN_DISTANCE, SUN_MASS, SUN_RATE, THRUST, Workload, error, workloads


def equations(work: Workload, number: Any) -> Any:
    """Centred on the smaller primary, as ours are, and with shared terms written once."""

    def constant(value: float) -> Any:
        return heyoka.expression(number(value))

    x, y, z, vx, vy, vz = heyoka.make_vars("x", "y", "z", "vx", "vy", "vz")
    mu, across = number(work.mu), y**2 + z**2
    mass = heyoka.expression(1 - mu)
    larger = mass * ((x + 1) ** 2 + across) ** -1.5
    pull = larger + heyoka.expression(mu) * (x**2 + across) ** -1.5
    across_x, variables = x + mass, [x, y, z, vx, vy, vz]
    gravity, more = [across_x - pull * x - larger, y - pull * y, -pull * z], []
    if work.force == "thrust":
        variables.append(heyoka.expression("m"))
        push = constant(THRUST) / variables[6] * (vx**2 + vy**2 + vz**2) ** -0.5
        gravity, more = (
            [force + push * v for force, v in zip(gravity, (vx, vy, vz))],
            [constant(-THRUST / EXHAUST_SPEED)],
        )
    elif work.force == "bicircular":
        angle = constant(-SUN_RATE) * heyoka.time
        sun = constant(SUN_DISTANCE) * heyoka.cos(angle), constant(SUN_DISTANCE) * heyoka.sin(angle)
        towards = sun[0] - across_x, sun[1] - y, -z
        tide = constant(SUN_MASS) * sum(each**2 for each in towards) ** -1.5
        frame = [heyoka.expression(number(SUN_MASS) / number(SUN_DISTANCE) ** 3) * each for each in sun] + [constant(0)]
        gravity = [force + tide * way - shift for force, way, shift in zip(gravity, towards, frame)]
    elif work.force == "elliptic":
        strength = (1 + constant(ECCENTRICITY) * heyoka.cos(heyoka.time)) ** -1
        gravity = [strength * gravity[0], strength * gravity[1], strength * (gravity[2] + z) - z]
    system = list(zip(variables, (vx, vy, vz, gravity[0] + 2 * vy, gravity[1] - 2 * vx, gravity[2], *more)))
    return heyoka.var_ode_sys(system, heyoka.var_args.vars) if work.stm else system


def shifted(work: Workload, states: np.ndarray, number: Any) -> tuple[np.ndarray, np.ndarray]:
    """The starts as heyoka takes them, and what to add to its results."""
    states = np.atleast_2d(states).astype(number)
    if work.stm:
        states = np.hstack([states, np.tile(np.eye(states.shape[1]).ravel(), (len(states), 1))])
    origin = np.eye(states.shape[1])[0] * (1 - number(work.mu))
    return states - origin, origin


def scalar(work: Workload, states: np.ndarray, number: Any) -> Callable[[], np.ndarray]:
    (starts, origin), crossings = shifted(work, states, number), []

    def cross(solver: Any, when: float, _: int) -> None:
        if when > 0:
            crossings.append(solver.update_d_output(when).copy())

    upwards = {"direction": heyoka.event_direction.positive, "fp_type": number}
    events = [heyoka.nt_event(heyoka.expression("y"), cross, **upwards)] if work.crossings else []
    options = {"fp_type": number, "nt_events": events, "compact_mode": number is not float}
    solver, times = heyoka.taylor_adaptive(equations(work, number), starts[0], **options), np.asarray(work.time, number)

    def one(start: np.ndarray) -> np.ndarray:
        solver.time, solver.state[:] = number(0), start
        if times.ndim:
            return solver.propagate_grid(times)[-1]
        crossings.clear()
        while len(crossings) < work.crossings:
            solver.propagate_for(number(work.time))
        if not work.crossings:
            solver.propagate_until(number(work.time))
        return np.array(crossings[: work.crossings]) if work.crossings else solver.state.copy()

    return lambda: (np.array([one(start) for start in starts]) if states.ndim > 1 else one(starts[0])) + origin


def batched(work: Workload, width: int) -> Callable[[], np.ndarray]:
    starts, origin = shifted(work, work.states, float)
    solver = heyoka.taylor_adaptive_batch(equations(work, float), starts[:width].T.copy(), compact_mode=False)

    def run() -> np.ndarray:
        ends = np.empty_like(starts)
        for first in range(0, len(starts), width):
            solver.set_time(0.0)
            solver.state[:] = starts[first : first + width].T
            solver.propagate_until(work.time)
            ends[first : first + width] = solver.state.T
        return ends + origin

    return run


def prepare(name: str) -> Task:
    """The fastest of its ways. A wider batch spreads Python's cost, which the STM makes too small to matter."""
    work = workloads()[name]
    simd, trials = heyoka.recommended_simd_size(), []
    widths = [1] if work.states.ndim == 1 or work.crossings else [simd] if work.stm else [simd, 2 * simd, 4 * simd]
    for width in widths:
        started = time.perf_counter()
        run = scalar(work, work.states, float) if width == 1 else batched(work, width)
        compile_s = time.perf_counter() - started
        found, figures = measure(run, work.repeats)
        trials.append((figures["seconds"], width, compile_s, run))
    reference = scalar(work, work.states[work.checked], np.longdouble)()
    own = error(found[work.checked], reference)
    np.savez(f"{name}.npz", reference=reference, error=own)
    _, width, compile_s, run = min(trials)
    figures = {"compile_s": compile_s, "batch": width, "tolerance": np.finfo(float).eps, "error": own}
    return Task(run, work.repeats, figures)


if __name__ == "__main__":
    # A cache of compiled code would hide the time to compile.
    if hasattr(heyoka.llvm_state, "set_diskcache_enabled"):
        heyoka.llvm_state.set_diskcache_enabled(False)
    serve(prepare)
