"""The package as users meet it: its names, its examples and its layers."""

import ast
import doctest
import importlib
import pkgutil
import re
import subprocess
import sys

import pytest
from support import ROOT

import jaxr3bp as r3

PUBLIC = """
AccuracyWarning BirkhoffHamiltonian Catalogue Channel Connection EARTH_MOON Family Flow InputError MapSamples NHIM
NormalForm PeriodicOrbit Plan RTBP SATURN_TITAN SUN_EARTH SUN_JUPITER ScatteringMap Section SolveError Status Taylor
Trajectory Units action_gain birkhoff_hamiltonian check_theorem connection_curves correct_orbit deepen delta_v_curve
divided_differences drift_orbit find_channels find_connections fit_scattering_map flip_frame interpolate_scattering_map
iterate_map kam_curve last_homoclinic_action libration_point load optimize_plan paper periodic_family phase_shift
phase_shift_bounds plan_transfer plot poincare_section propagate pseudo_orbit read_catalogue read_samples refine
resonances resonant_orbits sample_map save show_progress summarize to_momenta to_velocities twist use_devices write_csv
write_oem
"""
PLOTS = """
action_gain action_history connection_curves connection_ends connections delta_v_curve drift_orbit family fourier_decay
height image_curves inner_shift invariant_curves omega orbits phase_portrait phase_shift plan_path segments tori
trajectory twist
"""
LAYERS = [
    "core",
    "model",
    "flow",
    "normal_form",
    "orbits",
    "connections",
    "scattering",
    "transfer",
    "io",
    "plot",
    "paper",
    "cli",
]


def test_public_names_are_pinned_and_documented():
    assert set(dir(r3)) - {"__version__"} == set(PUBLIC.split()) and set(r3.plot.__all__) == set(PLOTS.split())
    manual = (ROOT / "docs" / "api.md").read_text()
    for name in PUBLIC.split():
        assert getattr(r3, name) is not None
    assert not [name for name in (PUBLIC + PLOTS).split() if not re.search(rf"`{name}\b", manual)]


def test_imports_go_one_way():
    for depth, layer in enumerate(LAYERS):
        for path in (ROOT / "jaxr3bp" / layer).glob("*.py"):
            for node in ast.walk(ast.parse(path.read_text())):
                if isinstance(node, ast.ImportFrom) and node.level == 2:
                    assert (node.module or node.names[0].name).split(".")[0] not in LAYERS[depth:], path


def test_import_changes_only_float64():
    script = """
import logging, jax, matplotlib
def settings():
    style = repr(dict.items(matplotlib.rcParams))
    return dict(jax.config.values), style, list(logging.root.handlers), logging.root.level
before = settings()
import jaxr3bp
jaxr3bp.NHIM, jaxr3bp.Taylor, jaxr3bp.plot, jaxr3bp.paper
after = settings()
assert before[1:] == after[1:]
print([name for name in before[0] if before[0][name] != after[0][name]])
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "['jax_enable_x64']"


def test_docstring_examples():
    names = [found.name for found in pkgutil.walk_packages(r3.__path__, "jaxr3bp.") if "__main__" not in found.name]
    results = [doctest.testmod(importlib.import_module(name)) for name in names]
    assert sum(result.attempted for result in results) >= 4 and not any(result.failed for result in results)


@pytest.mark.parametrize("page", ["README.md", "docs/api.md", "docs/file-formats.md"])
def test_examples_in_the_manual(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks, names = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL), {}
    assert blocks
    for block in blocks:
        exec(block, names)
