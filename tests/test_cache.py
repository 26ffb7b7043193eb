"""The cache of compiled programs, and what the command line keeps out of a log."""

import io
import os
import subprocess
import sys
import time

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from support import close

import jaxr3bp as r3
from jaxr3bp.core.batching import pointwise
from jaxr3bp.core.programs import Program
from jaxr3bp.core.progress import progress
from jaxr3bp.core.shelf import Shelf


@pytest.fixture
def shelf(tmp_path, monkeypatch):
    monkeypatch.setattr(Program, "shelf", Shelf(tmp_path, 1e9))
    return tmp_path / "executables"


def counted(function, traces):
    return Program(lambda *arguments: traces.append(1) or function(*arguments), "test")


def test_a_stored_program_is_not_traced_again_unless_it_is_damaged(shelf):
    traces = []
    for _ in range(2):
        close(counted(jnp.sin, traces)(np.ones(3)), np.sin(np.ones(3)), 1e-15)
    assert len(traces) == 1
    for path in shelf.iterdir():
        path.write_bytes(path.read_bytes()[:-9])
    for _ in range(2):
        close(counted(jnp.sin, traces)(np.ones(3)), np.sin(np.ones(3)), 1e-15)
    assert len(traces) == 2


def test_threads_share_one_program():
    double = pointwise(lambda _, value: 2 * value, (0,), lanes=4)
    double(None, np.ones(3))
    close(double(None, np.ones(1000)), 2.0)
    assert len(double._block._executables) == 1


def test_a_new_version_gets_its_own_program(shelf, monkeypatch):
    counted(jnp.sin, [])(1.0)
    monkeypatch.setattr("jaxr3bp.core.shelf.code_version", lambda: "another")
    close(counted(jnp.cos, [])(1.0), np.cos(1.0), 1e-15)


def test_a_users_own_class_is_never_stored(shelf):
    class Own(eqx.Module):
        value: np.ndarray

    counted(lambda own: own.value, [])(Own(np.ones(2)))
    assert not shelf.exists()


def test_a_stored_program_may_call_lapack_in_a_new_process(tmp_path):
    script = f"""
import jaxr3bp, jax.numpy as jnp, numpy as np
from jaxr3bp.core.programs import Program
from jaxr3bp.io.program_cache import use_cache
use_cache({str(tmp_path)!r})
print(Program(lambda matrix: print("traced") or jnp.linalg.inv(matrix), "inverse")(4 * np.eye(2))[0, 0])
"""
    printed = [subprocess.check_output([sys.executable, "-c", script], text=True).split() for _ in range(2)]
    assert printed == [["traced", "0.25"], ["0.25"]]


def test_the_oldest_entries_make_way_and_other_files_stay(tmp_path):
    mine = ["mine/a", "results/orbit.npz", "programs/study.py", "executables/run"]
    own = [f"results/maps-{'a' * 32}.npz", f"programs/jit_f-{'b' * 64}-cache", f"executables/{'c' * 32}"]
    paths = [tmp_path / name for name in mine + own]
    for age, path in enumerate(paths):
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(bytes(1000))
        os.utime(path, (age, age))
    Shelf(tmp_path, 2500).trim()
    assert [path.exists() for path in paths] == [True] * 4 + [False, True, True]


def test_the_limit_counts_every_file_that_the_cache_writes():
    Program(jnp.tan, "limit")(np.ones(3))
    for folder in ("programs", "executables"):
        # Listed first, since another worker may add a file, or rename its draft, meanwhile.
        written = set((Program.shelf.directory / folder).glob("[!.]*"))
        assert not [path for path in written - set(Program.shelf.own_files(folder)) if path.exists()]
    assert written


def test_bad_settings(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("JAXR3BP_CACHE_MB", "much")
    for arguments, message in [
        ({"directory": tmp_path / "file"}, "is a file"),
        ({"max_mb": 0}, "positive"),
        ({}, "JAXR3BP_CACHE_MB"),
    ]:
        with pytest.raises(r3.InputError, match=message):
            r3.use_cache(**arguments)


@pytest.mark.parametrize("terminal", [False, True])
def test_bars_are_drawn_only_on_a_terminal(monkeypatch, terminal):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    with r3.show_progress(), progress("work") as bar:
        time.sleep(1.1)
        bar.update()
    assert bool(stream.getvalue()) == terminal
