"""One process of a sharded run: OUTPUT DEVICES [PORT RANK]."""

import sys

import jax
import numpy as np

import jaxr3bp as r3


def work():
    states = np.array([0.83, 0, 0.02, 0, 0.12, 0]) + 1e-3 * np.random.default_rng(0).normal(size=(2500, 6))
    flow = r3.propagate(r3.EARTH_MOON, states, 4.0, section=r3.Section("y", 0.02))
    coordinates = r3.NormalForm(r3.EARTH_MOON, order=4).to_state(states / 10, cartesian=True)
    track = r3.propagate(r3.EARTH_MOON, states[0], np.linspace(0, 1, len(states))).state
    forced = r3.propagate(r3.EllipticRTBP(r3.EARTH_MOON, 0.05), states[:500], 0.5).state
    return np.column_stack([flow.state, flow.time, flow.status, coordinates, track, np.tile(forced, (5, 1))])


if __name__ == "__main__":
    output, devices, *cluster = sys.argv[1:]
    jax.config.update("jax_num_cpu_devices", int(devices))
    if cluster:
        address = f"127.0.0.1:{cluster[0]}"
        jax.distributed.initialize(
            address, 2, int(cluster[1]), coordinator_bind_address=address, cluster_detection_method="deactivate"
        )
    assert jax.device_count() == int(devices) * (2 if cluster else 1)
    with r3.use_devices():
        np.save(output, work())
