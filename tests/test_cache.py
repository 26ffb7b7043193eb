"""The cache of compiled programs, and what the command line keeps out of a log."""

import io
import os
import pickle
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import serialize_executable
from support import close

import jaxr3bp as r3
from jaxr3bp.cli.arguments import build_parser
from jaxr3bp.core.batching import pointwise
from jaxr3bp.core.cache.folder import CacheFolder
from jaxr3bp.core.cache.programs import Program
from jaxr3bp.core.cache.switch import default_directory
from jaxr3bp.core.progress import progress


@pytest.fixture
def store(tmp_path, monkeypatch):
    monkeypatch.setattr(Program, "store", CacheFolder(tmp_path, 1e9))
    return tmp_path / "executables"


def counted(function, traces):
    return Program(lambda *arguments: traces.append(1) or function(*arguments), "test")


def test_a_stored_program_is_not_traced_again_unless_it_is_damaged(store):
    traces = []
    for _ in range(2):
        close(counted(jnp.sin, traces)(np.ones(3)), np.sin(np.ones(3)), 1e-15)
    assert len(traces) == 1
    for path in store.iterdir():
        path.write_bytes(path.read_bytes()[:-9])
    for _ in range(2):
        close(counted(jnp.sin, traces)(np.ones(3)), np.sin(np.ones(3)), 1e-15)
    assert len(traces) == 2


@pytest.mark.parametrize("module, name", [(pickle, "loads"), (serialize_executable, "deserialize_and_load")])
def test_a_whole_entry_that_cannot_be_loaded_is_compiled_again(store, monkeypatch, module, name):
    counted(jnp.sin, [])(1.0)
    monkeypatch.setattr(module, name, lambda *_: 1 / 0)
    close(counted(jnp.sin, [])(1.0), np.sin(1.0), 1e-15)


def test_threads_share_one_program():
    double = pointwise(lambda _, value: 2 * value, (0,), lanes=4)
    double(None, np.ones(3))
    close(double(None, np.ones(1000)), 2.0)
    assert len(double._block._executables) == 1


def test_a_new_version_gets_its_own_program(store, monkeypatch):
    counted(jnp.sin, [])(1.0)
    monkeypatch.setattr("jaxr3bp.core.cache.folder.code_version", lambda: "another")
    close(counted(jnp.cos, [])(1.0), np.cos(1.0), 1e-15)


def test_programs_that_differ_in_a_large_constant_alone_are_kept_apart(store):
    for _ in range(2):
        for number in (1.0, 2.0):
            table = np.arange(5000.0) * number
            close(Program(lambda x, table=table: x * table, f"table {number}")(np.ones(5000)), table)


def test_a_users_own_class_is_never_stored(store):
    class Own(eqx.Module):
        value: np.ndarray

    counted(lambda own: own.value, [])(Own(np.ones(2)))
    assert not store.exists()


def test_a_stored_program_may_call_lapack_in_a_new_process(tmp_path):
    script = f"""
import jaxr3bp, jax.numpy as jnp, numpy as np
from jaxr3bp.core.cache.programs import Program
from jaxr3bp.core.cache.switch import use_cache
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
    CacheFolder(tmp_path, 2500).trim()
    assert [path.exists() for path in paths] == [True] * 4 + [False, True, True]


def test_the_limit_counts_every_file_that_the_cache_writes():
    Program(jnp.tan, "limit")(np.ones(3))
    for folder in ("programs", "executables"):
        # Listed first, since another worker may add a file, or rename its draft, meanwhile.
        written = set((Program.store.directory / folder).glob("[!.]*"))
        assert not [path for path in written - set(Program.store.own_files(folder)) if path.exists()]
    assert written


def in_a_new_process(script, folder):
    """One in which JAX has no cache yet. It gives what was printed, and the warnings."""
    environment = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    done = subprocess.run([sys.executable, "-c", script], cwd=folder, env=environment, text=True, capture_output=True)
    assert done.returncode == 0, done.stderr
    return done.stdout, done.stderr


def test_a_truncated_entry_of_jax_is_replaced(tmp_path):
    script = """
import os, pathlib, jax, jaxr3bp, numpy as np
def run():
    jaxr3bp.use_cache("cache")
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.clear_caches()
    os.chdir("elsewhere")
    assert jax.jit(lambda x: 2 * x)(np.ones(3))[0] == 2
    os.chdir("..")
    (entry,) = pathlib.Path("cache/programs").glob("jit__lambda*-cache")
    return entry, entry.stat()
entry, first = run()
assert run()[1].st_mtime_ns == first.st_mtime_ns
for size in (first.st_size // 2, 0):
    os.truncate(entry, size)
    assert run()[1].st_size > 0.9 * first.st_size
"""
    (tmp_path / "elsewhere").mkdir()
    assert "Warning" not in in_a_new_process(script, tmp_path)[1] and not list((tmp_path / "elsewhere").iterdir())


def test_a_folder_that_cannot_be_used_only_costs_time():
    script = """
import os, warnings, jax, jaxr3bp, numpy as np
from jaxr3bp.cli.main import main
from jaxr3bp.core.cache.programs import Program
def work(name):
    assert Program(lambda x: 2 * x, name)(np.ones(3))[0] == jax.jit(lambda x: 2 * x)(np.ones(3))[0] == 2
    assert main(["normal-form", "--order", "4"]) == 0
os.environ["JAXR3BP_CACHE"] = str(jaxr3bp.use_cache("usable"))
work("first")
if os.geteuid() == 0:  # no folder is closed to root
    os.seteuid(65534)
for folder in ("closed", "closed/inner", "read-only", "~nobody-at-all/x", "x" * 300):
    os.environ["JAXR3BP_CACHE"] = folder
    jaxr3bp.use_cache()
    work(folder)
"""
    # Another user could not enter the folders of pytest.
    with tempfile.TemporaryDirectory() as name:
        (top := Path(name)).chmod(0o755), (top / "closed").mkdir(0), (top / "read-only").mkdir()
        (top / "read-only" / "programs").mkdir(0o555), (top / "read-only").chmod(0o555)
        _, remarks = in_a_new_process(script, top)
        assert {path.name for path in top.iterdir()} == {"usable", "closed", "read-only"}
    assert remarks.count("jaxr3bp: warning: cannot write the cache") == remarks.count("UserWarning") == 5, remarks
    assert remarks.count("nothing new is kept") == 2 and "persistent" not in remarks


def test_a_tilde_is_the_home_folder(monkeypatch):
    monkeypatch.setenv("JAXR3BP_CACHE", "~/x")
    assert default_directory() == Path.home() / "x"
    monkeypatch.delenv("JAXR3BP_CACHE"), monkeypatch.setenv("XDG_CACHE_HOME", "~/y")
    assert default_directory() == Path.home() / "y" / "jaxr3bp"
    assert build_parser().parse_args(["transfer", "--out=~/z"]).out == Path.home() / "z"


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
