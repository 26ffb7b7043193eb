"""jaxr3bp on each workload, through the public API, at the loosest tolerance that is as accurate as heyoka was."""

import time
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from timing import Task, serve
from workloads import ECCENTRICITY, EXHAUST_SPEED, SUN_DISTANCE, SUN_MASS, SUN_RATE, THRUST, Workload, error, workloads

import jaxr3bp as r3

TOLERANCES = 10.0 ** -np.arange(13, 18.1, 0.5)
# Both sides are at the level of rounding, where an error is random to within about this factor.
SAME_ERROR = 2.0


class Rocket(eqx.Module):
    """Thrust along the velocity, as a user would write it."""

    system: r3.RTBP
    thrust: np.ndarray

    def __call__(self, t: jax.Array, state: jax.Array, args: None) -> jax.Array:
        velocity, mass = state[3:6], state[6]
        push = self.thrust / mass / jnp.linalg.norm(velocity) * velocity
        return jnp.append(self.system(t, state[:6], args).at[3:].add(push), -self.thrust / EXHAUST_SPEED)


def model_of(work: Workload) -> Any:
    system = r3.RTBP(work.mu)
    return {
        "": system,
        "thrust": Rocket(system, np.array(THRUST)),
        "bicircular": r3.BicircularProblem(system, SUN_MASS, SUN_DISTANCE, SUN_RATE),
        "elliptic": r3.EllipticRTBP(system, ECCENTRICITY),
    }[work.force]


def fly(system: Any, work: Workload, tolerance: float) -> r3.Flow:
    if work.crossings:
        options = {"count": work.crossings, "max_time": work.time, "tolerance": tolerance}
        flow = r3.poincare_section(system, work.states, r3.Section("y", direction=1), **options)
    else:
        flow = r3.propagate(system, work.states, work.time, stm=work.stm, tolerance=tolerance, max_steps=10**7)
    jax.block_until_ready(flow.state)
    return flow


def as_rows(work: Workload, flow: r3.Flow) -> np.ndarray:
    states = np.asarray(flow.state).swapaxes(0, 1) if work.crossings else np.asarray(flow.state)
    return np.hstack([states, np.reshape(flow.stm, (len(states), -1))]) if work.stm else states


def prepare(name: str) -> Task:
    """If no tolerance reaches heyoka's error, it is the loosest that reaches our own least."""
    work = workloads()[name]
    system, peer, started = model_of(work), np.load(f"{name}.npz"), time.perf_counter()
    fly(system, work, TOLERANCES[0])
    first_call_s, errors = time.perf_counter() - started, []
    for tolerance in TOLERANCES:
        errors.append(error(as_rows(work, fly(system, work, tolerance))[work.checked], peer["reference"]))
        if errors[-1] <= SAME_ERROR * peer["error"]:
            break
    chosen = np.argmax(np.array(errors) <= SAME_ERROR * max(peer["error"], min(errors)))
    figures = {"compile_s": first_call_s, "tolerance": TOLERANCES[chosen], "error": errors[chosen]}
    return Task(lambda: fly(system, work, TOLERANCES[chosen]), work.repeats, figures)


if __name__ == "__main__":
    serve(prepare)
