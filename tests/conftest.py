import os
import tempfile
from pathlib import Path

import matplotlib
import pytest
from support import DATA, JAIN, PAPER_JACOBI

import jaxr3bp as r3

matplotlib.use("agg")


def pytest_configure(config):
    """One fresh cache for each run, which its workers and subprocesses share to save compile time."""
    if "JAXR3BP_TEST_CACHE" not in os.environ:
        folder = tempfile.TemporaryDirectory(prefix="jaxr3bp-tests-")
        config.add_cleanup(folder.cleanup)
        os.environ["JAXR3BP_TEST_CACHE"] = folder.name
    cache = Path(os.environ["JAXR3BP_TEST_CACHE"])
    os.environ["JAXR3BP_CACHE"] = str(cache)
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(cache / "programs")
    r3.use_cache(cache)


@pytest.fixture(scope="session")
def nhim():
    return r3.NHIM(r3.SUN_EARTH, jacobi=PAPER_JACOBI)


@pytest.fixture(scope="session")
def channels(nhim):
    return r3.find_channels(nhim)


@pytest.fixture(scope="session")
def maps(channels):
    return [r3.fit_scattering_map(channel) for channel in channels]


@pytest.fixture(scope="session")
def plan(nhim, maps):
    return r3.plan_transfer(nhim, maps, start=(1.0, 1.5), target=7.0)


@pytest.fixture(scope="session")
def transfer(plan):
    return r3.refine(plan)


@pytest.fixture(scope="session")
def quasi_halo():
    return r3.invariant_torus(JAIN, "quasi-halo-north", "L1", jacobi=3.13, rotation=0.6060940284)


@pytest.fixture(scope="session")
def data():
    if not DATA.is_dir():
        pytest.skip("the reference data are absent")
    return DATA
