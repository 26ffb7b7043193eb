import re
import socket
import subprocess
import sys

import jax
import numpy as np
from sharded_worker import work
from support import ROOT, close

import jaxr3bp as r3
from jaxr3bp.core.batching import chunk_size

WORKER = ROOT / "tests" / "sharded_worker.py"


def test_several_devices_give_the_same_results(tmp_path):
    subprocess.run([sys.executable, WORKER, tmp_path / "out.npy", "3"], check=True, timeout=300)
    close(np.load(tmp_path / "out.npy"), work(), 1e-13)


def test_two_processes_on_loopback_give_the_same_results(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    commands = [[sys.executable, WORKER, tmp_path / f"{rank}.npy", "2", port, str(rank)] for rank in range(2)]
    processes = [subprocess.Popen(command) for command in commands]
    try:
        assert [process.wait(timeout=300) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    for rank in range(2):
        close(np.load(tmp_path / f"{rank}.npy"), work(), 1e-13)


def test_lowers_for_cuda_with_no_callbacks(channels, maps, monkeypatch):
    """Traced as it would be on a GPU. Nothing here runs on one."""
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert chunk_size(32, "gpu") > 1000
    points = jax.ShapeDtypeStruct((70, 6), float)
    for function in (
        lambda states: r3.propagate(r3.EARTH_MOON, states, 2.0, section=r3.Section("y"), stm=True),
        lambda points: channels[0].solve(points[:, 0], points[:, 1]),
        lambda points: maps[0](points[:, 0], points[:, 1]),
    ):
        leaves = jax.jit(lambda points, function=function: jax.tree.leaves(function(points)))
        module = jax.export.export(leaves, platforms=["cuda"])(points).mlir_module()
        calls = set(re.findall(r"custom_call @(\w+)", module))
        assert "stablehlo.while" in module and all(call.startswith(("cu", "Sharding")) for call in calls), calls


def test_new_sizes_and_mass_ratios_compile_nothing(caplog):
    state = np.array([0.8, 0, 0, 0, 0.1, 0])
    r3.propagate(r3.EARTH_MOON, state, 1.0)
    with jax.log_compiles():
        r3.propagate(r3.RTBP(0.0123), np.tile(state, (777, 1)), 0.5, section=r3.Section("x"), tolerance=1e-12)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1.0)
        assert "Compiling" in caplog.text
