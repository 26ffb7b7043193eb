import errno
import json

import jax
import numpy as np
import pytest
from support import PAPER_MU, ROOT, close

import jaxr3bp as r3
from jaxr3bp.io.cache import cached

FIXTURES = ROOT / "tests" / "fixtures" / "format-1"


@pytest.fixture
def results(nhim, channels, maps, plan, transfer):
    samples = r3.sample_map(channels[0], [1.0, 2.0], 0.5)
    return [nhim.normal_form, nhim, channels, samples, maps[0], plan, transfer]


def same(first, second):
    leaves, others = jax.tree.flatten(first), jax.tree.flatten(second)
    return leaves[1] == others[1] and all(np.array_equal(a, b) for a, b in zip(leaves[0], others[0]))


def test_round_trips_are_exact(tmp_path, results):
    for result in results:
        r3.save(tmp_path / "result", result)
        assert same(r3.load(tmp_path / "result"), result)
        metadata = json.loads(str(np.load(tmp_path / "result")["metadata"]))
        assert (metadata["mu"], metadata["point"], metadata["order"]) == (PAPER_MU, "L1", 16)
        assert "JPL" in metadata["conventions"]["jacobi"]
    assert metadata["jacobi"] == results[1].jacobi


def test_files_of_format_1_still_open_and_work():
    """Never write these files again: they stand for what users have stored."""
    stored = {path.stem: r3.load(path) for path in FIXTURES.glob("*.npz")}
    form, nhim, samples, plan = (stored[kind] for kind in ("normal_form", "nhim", "samples", "plan"))
    close(form.forward, r3.NormalForm(r3.SUN_EARTH, order=form.order).forward, 1e-9)
    close(nhim.planar_action(1.0), 0.0493206, 1e-5)
    for scatter in (stored["channel"], stored["scattering_map"]):
        close(scatter(samples.action, samples.phase)[0], samples.new_action, 1e-2)
    close(plan.path().end_action, stored["trajectory"].end_action, 1e-2)
    assert r3.summarize(stored["trajectory"])["word"] == [list(jump) for jump in plan.word]
    orbit = stored["periodic_orbit"]
    close(r3.propagate(orbit.system, orbit.state, orbit.period).state, orbit.state, 1e-10)


@pytest.mark.parametrize("failure", [OSError(errno.ENOSPC, "No space left on device"), KeyboardInterrupt()])
def test_a_failed_write_leaves_the_old_file(tmp_path, maps, monkeypatch, failure):
    r3.save(tmp_path / "map", maps[0])

    def fail(stream, **_):
        stream.write(b"PK half")
        raise failure

    monkeypatch.setattr(np, "savez_compressed", fail)
    with pytest.raises(type(failure)):
        r3.save(tmp_path / "map", maps[1])
    assert same(r3.load(tmp_path / "map"), maps[0]) and [path.name for path in tmp_path.iterdir()] == ["map"]


def test_bad_files(tmp_path):
    path, whole = tmp_path / "file.npz", (FIXTURES / "scattering_map.npz").read_bytes()
    flipped = bytearray(whole)
    flipped[len(whole) // 3] ^= 0xFF
    for content, message in (
        (whole[:-40], "truncated"),
        (flipped, "damaged"),
        (b"", "empty"),
        (b"I,phi", "not a jaxr3bp"),
    ):
        path.write_bytes(content)
        with pytest.raises(r3.InputError, match=message):
            r3.load(path)
    newer = json.dumps({"format": "jaxr3bp", "version": 2})
    for arrays, message in (({"x": np.ones(3)}, "not a jaxr3bp"), ({"metadata": newer}, "version 2.*upgrade")):
        np.savez(path, **arrays)
        with pytest.raises(r3.InputError, match=message):
            r3.load(path)


def test_only_results_of_one_problem(tmp_path, maps):
    with pytest.raises(r3.InputError, match="different problems: order"):
        r3.save(tmp_path / "both", [maps[0], r3.load(FIXTURES / "scattering_map.npz")])
    with pytest.raises(r3.InputError, match="cannot store a dict"):
        r3.save(tmp_path / "other", {})


def test_cache_is_keyed_and_rebuilt(tmp_path, monkeypatch):
    calls = []

    def fetch(order, directory=tmp_path):
        return cached(directory, "form", order, lambda: calls.append(order) or r3.NormalForm(r3.SUN_EARTH, order=order))

    assert [fetch(3).order, fetch(3).order, fetch(4).order] == [3, 3, 4] and calls == [3, 4]
    for path in tmp_path.rglob("*.npz"):
        path.write_bytes(path.read_bytes()[:100])
    fetch(3), fetch(3), fetch(3, None)
    monkeypatch.setattr("jaxr3bp.io.cache._code_version", lambda: "another")
    fetch(3)
    assert calls == [3, 4, 3, 3, 3]
