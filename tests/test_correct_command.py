import io
import json
import sys

import numpy as np
import pytest
from support import close, jacobi

import jaxr3bp as r3
from jaxr3bp.cli.main import main

MU = r3.EARTH_MOON.mu
# An L1 halo, with its period rounded from 2.7459193655.
STATE, PERIOD = np.array([0.823382723, 0, 0.020811654, 0, 0.133227526, 0]), 2.746


def catalogue(folder, label="halo"):
    path = folder / "orbits.csv"
    row = ",".join(map(str, [label, *STATE, PERIOD, MU]))
    path.write_text(f"id,x,y,z,vx,vy,vz,period,mu\n{row}\nbad,?,0,0,0,0,0,1,{MU}\n", encoding="utf-8")
    return str(path)


@pytest.mark.parametrize("hold", [None, "x", "z", "period", "jacobi"])
def test_the_held_value_stays_and_moves_are_reported(tmp_path, capsys, hold):
    assert main(["correct", catalogue(tmp_path), "--json", "--quiet", *(["--hold", hold] if hold else [])]) == 0
    printed = capsys.readouterr()
    (orbit,) = json.loads(printed.out)["orbits"]
    state = np.array(orbit["state"])
    step, period, energy = state - STATE, orbit["period"] - PERIOD, jacobi(MU, state) - jacobi(MU, STATE)
    changes = {"x": step[0], "z": step[2], "period": period, "jacobi": energy}
    close(changes.get(hold, 0), 0, 1e-12)
    if hold in ("z", "jacobi"):
        close(orbit["period"], 2.7459193655, 1e-7)
    if hold == "period":
        assert abs(changes["z"]) > 1e-4
    moved = [orbit["moved"][name] for name in ("position", "velocity", "period", "jacobi")]
    close(moved, [np.linalg.norm(step[:3]), np.linalg.norm(step[3:]), period, energy], 1e-14)
    assert f"row 1 moved by {moved[0]:.1e} in position" in printed.err and "row 2 failed" in printed.err


def test_true_orbits_stay_where_they_are(tmp_path, capsys):
    r3.read_catalogue(catalogue(tmp_path)).corrected(hold="z").write(tmp_path / "true.csv")
    assert main(["correct", str(tmp_path / "true.csv"), "--quiet"]) == 0
    printed = capsys.readouterr()
    assert printed.err == "jaxr3bp: 1 of 1 corrected rows moved by less than 1e-09\n"
    assert printed.out.splitlines()[0] == (tmp_path / "true.csv").read_text().splitlines()[0]
    with pytest.raises(r3.InputError, match="hold must be one of"):
        r3.read_catalogue(tmp_path / "true.csv").corrected(hold="y")


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_a_label_outlives_a_narrow_standard_output(tmp_path, monkeypatch, encoding):
    def printed(*flags):
        monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding=encoding))
        assert main(["correct", catalogue(tmp_path, "halo α"), "--quiet", *flags]) == 0
        sys.stdout.flush()
        return sys.stdout.buffer.getvalue()

    (tmp_path / "out.csv").write_bytes(printed())
    assert r3.read_catalogue(tmp_path / "out.csv").ids == ["halo α"]
    assert json.loads(printed("--json"))["orbits"][0]["id"] == "halo α"


def test_a_rough_lyapunov_orbit_does_not_become_its_libration_point(tmp_path, capsys):
    path = tmp_path / "rough.csv"
    path.write_text("period,x,y,z,vx,vy,vz\n2.6,0.8359,0,0,0,0.0085,0\n")
    assert main(["correct", str(path), "--system", "earth-moon", "--hold", "x", "--json"]) == 0
    (orbit,) = json.loads(capsys.readouterr().out)["orbits"]
    close([orbit["state"][4], orbit["period"]], [0.00856344, 2.6917966], 5e-8)
    assert main(["correct", str(path), "--system", "earth-moon", "--hold", "period"]) == 2
