import json
import subprocess
import sys

import equinox as eqx
import numpy as np
import pytest
from oem import OrbitEphemerisMessage
from support import PAPER_JACOBI, PAPER_MU, close, jacobi, row_defects

import jaxr3bp as r3
from jaxr3bp.cli.arguments import build_parser
from jaxr3bp.cli.main import main
from jaxr3bp.cli.pipeline import Pipeline
from jaxr3bp.planning import greedy
from jaxr3bp.reports.transfer import transfer_report

SPEED = r3.SUN_EARTH.units.speed_m_s


@pytest.fixture
def run(capsys):
    def run(*arguments, fails=False):
        try:
            code = main([*map(str, arguments), "--quiet"])
        except SystemExit as stop:
            code = stop.code
        printed = capsys.readouterr()
        assert bool(code) == fails, printed.err
        return printed

    return run


def read_trajectory(folder):
    assert (folder / "trajectory.csv").read_text().startswith("segment,t,x,y,z,vx,vy,vz\n")
    table = np.loadtxt(folder / "trajectory.csv", delimiter=",", skiprows=1)
    return table[:, 0], table[:, 1], table[:, 2:]


def test_default_transfer(run, tmp_path):
    assert "True orbit" in run("transfer", "--out", tmp_path, "--epoch", "2031-03-20T12:00:00").out
    summary, (segment, times, states) = json.loads((tmp_path / "summary.json").read_text()), read_trajectory(tmp_path)
    close(
        [summary[key] for key in ("mu", "jacobi", "delta_v_m_s", "start_action")], [PAPER_MU, PAPER_JACOBI, 0, 1], 1e-9
    )
    assert summary["end_action"] >= 7 and summary["elapsed"] == times[-1] <= 119 and len(summary["word"]) == 22
    close(summary["years"], times[-1] / (2 * np.pi), 1e-3)
    defects = row_defects(PAPER_MU, segment, times, states)
    assert not segment.any() and np.diff(times).max() <= 0.05 and abs(defects).max() < 1e-10
    assert np.linalg.norm(defects[:, 3:], axis=1).sum() * SPEED < 1e-3
    close(jacobi(PAPER_MU, states), PAPER_JACOBI, 1e-11)
    report = (tmp_path / "report.html").read_text()
    assert report.count('src="data:image/png') == report.count("src=") == 4 and "271" in report
    close(r3.load(tmp_path / "transfer.npz").states, states)

    message = OrbitEphemerisMessage.open(tmp_path / "trajectory.oem")
    rows = message.states
    assert (
        len(rows) == len(times) and rows[0].epoch.isot.startswith("2031-03-20T12:00:00") and rows[0].frame == "EME2000"
    )
    # At the March equinox the Sun, and so L1, lies along +x from the Earth.
    assert rows[0].position[0] > 0.95 * np.linalg.norm(rows[0].position) > 1.3e6
    first, second = rows[:2]
    slope = (second.position - first.position) / (second.epoch - first.epoch).sec
    close(slope, (first.velocity + second.velocity) / 2, 5e-4)


@pytest.mark.slow
def test_burns_from_the_csv(run, tmp_path):
    run("transfer", "--out", tmp_path, "--from", 4, "--delta-v", 5)
    segment, times, states = read_trajectory(tmp_path)
    breaks = np.diff(segment) > 0
    assert 0 < np.linalg.norm(np.diff(states, axis=0)[breaks, 3:], axis=1).sum() * SPEED <= 5
    assert not np.diff(times)[breaks].any()
    assert len(OrbitEphemerisMessage.open(tmp_path / "trajectory.oem").segments) == 1 + breaks.sum()


@pytest.mark.slow
def test_another_problem_picks_its_own_range(run, tmp_path):
    printed = run("transfer", "--out", tmp_path, "--mu", 0.003, "--jacobi", 3.0759)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert "this transfer goes from" in printed.err and summary["end_action"] > 2 * summary["start_action"]
    assert summary["years"] is None and summary["delta_v_m_s"] == 0


def test_normal_form(run):
    terms = json.loads(run("normal-form", "--json", "--order", 6).out)["terms"]
    assert len(terms) == 19 and terms[0]["exponents"] == [1, 0, 0]
    close(terms[0]["coefficient"], 2.5326591740529678, 1e-12)


@pytest.mark.parametrize("action, count", [(0, 2), (1, 8), (6, 8), (12, 0)])
def test_homoclinics(run, action, count):
    listed = json.loads(
        run("homoclinics", "--action", action, "--json", "--jacobi", 3.00088, "--jacobi-convention", "shifted").out
    )
    assert [row["channel"] for row in listed["homoclinics"]] == [1] * (count // 2) + [2] * (count // 2)
    assert all(5.93 < row["flight_time"] < 6.01 and abs(row["state"][1]) < 1e-14 for row in listed["homoclinics"])


@pytest.mark.filterwarnings("ignore::jaxr3bp.AccuracyWarning")
@pytest.mark.slow
def test_heteroclinics(run):
    printed = run("heteroclinics", "--point", "L2", "--jacobi", 3.00086, "--crossings", 3, "--json")
    close([row["state"][1] for row in json.loads(printed.out)["heteroclinics"]], [-0.006515, -0.006374], 1e-6)
    assert "warning: the order-16 normal form has an error" in printed.err


@pytest.mark.parametrize("flags", [[], ["--exact"]])
def test_scatter(run, tmp_path, flags):
    (tmp_path / "points.csv").write_text("phi;I\r\n0;1\r\n1;4,0\r\n")
    header, *rows = run("scatter", tmp_path / "points.csv", "--channel", 2, *flags).out.split()
    assert header == "I,phi,I_new,phi_new"
    close(np.loadtxt(rows, delimiter=","), [[1, 0, 0.9456511, 2.8594267], [4, 1, 4.9295692, 3.8823923]], 2e-6)
    assert "choose from 1, 2" in run("scatter", tmp_path / "points.csv", "--channel", 3, *flags, fails=True).err


def test_correct(run, tmp_path):
    path = tmp_path / "orbits.csv"
    path.write_text("x,y,z,vx,vy,vz,period\n?,0,0,0,0,0,1\n1.0213,0,-0.1816,0,-0.1017,0,1.5017\n")
    assert "no mass ratio" in run("correct", path, fails=True).err
    printed = run("correct", path, "--system", "earth-moon", "--json")
    (orbit,) = json.loads(printed.out)["orbits"]
    assert "row 1 failed" in printed.err and orbit["row"] == 2
    close([orbit["period"], orbit["jacobi"]], [1.5017, jacobi(r3.EARTH_MOON.mu, np.array(orbit["state"]))], 1e-4)
    assert "would lose" in run("correct", path, "--system", "earth-moon", "--out", path, fails=True).err


@pytest.mark.parametrize(
    "flags, message",
    [
        (["--jacobi", 3.001], "L1 is closed at C = 3.001: C must be below 3.000897"),
        (["--jacobi", 3.000881959585846], "no homoclinics"),
        (["--to", 9], "valid range is 0 to 7.40"),
        (["--mu", 0.7], "(0, 0.5]"),
        (["--mu", "nan"], "finite"),
        (["--from", "nan"], "finite"),
        (["--system", "pluto"], "sun-earth, sun-earth-jpl, earth-moon"),
        (["--system", "earth-moon"], "give --jacobi"),
        (["--order", 99], "2 to 24"),
        (["--via", "4,x"], "--via"),
        (["--delta-v", -1], "zero or more"),
        (["--epoch", "soon"], "ISO date"),
        (["--deep", "--via", 3], "--deep does not go with"),
        (["--min-altitude", 1e6], "no way"),
    ],
)
def test_bad_input_gets_one_line(run, tmp_path, flags, message):
    printed = run("transfer", "--out", tmp_path / "out", *flags, fails=True)
    assert message in printed.err and printed.err.count("\n") == 1 and not printed.out
    assert not (tmp_path / "out").exists()


def test_users_text_stays_text(transfer):
    units = r3.Units(1.5e8, 5e6, bodies=("<script>", "$\\oops$ & co"))
    renamed = eqx.tree_at(lambda orbit: orbit.plan.nhim.normal_form.system, transfer, r3.RTBP(PAPER_MU, units))
    report = transfer_report(renamed)
    assert "<script>" not in report and "&lt;script&gt;" in report


def test_help_needs_no_jax():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "jaxr3bp", "--help"], capture_output=True, text=True
    )
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "transfer" in done.stdout and "argparse" in imported and "jax" not in imported


def test_a_warm_run_says_what_a_cold_one_did(run, tmp_path, monkeypatch, channels, maps):
    fitted = []

    def fit(channel):
        fitted.append(channel.number)
        if channel.number == 2:
            raise r3.SolveError("it folds")
        return maps[0]

    monkeypatch.setenv("JAXR3BP_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr("jaxr3bp.cli.pipeline.find_channels", lambda _, solver: channels)
    monkeypatch.setattr("jaxr3bp.cli.pipeline.fit_scattering_map", fit)
    (tmp_path / "points.csv").write_text("I,phi\n1,0\n")
    cold, warm = (run("scatter", tmp_path / "points.csv") for _ in range(2))
    assert warm == cold and warm.err.count("channel 2 is left out: it folds") == 1 and fitted == [1, 2]
    next((tmp_path / "cache").rglob("maps-*.json")).write_text("[")
    assert run("scatter", tmp_path / "points.csv") == cold and fitted == [1, 2, 1, 2]


@pytest.mark.slow
def test_no_budget_is_slower_than_the_deep_transfer(run, tmp_path):
    run("transfer", "--out", tmp_path, "--from", 2, "--to", 5, "--deep", "--delta-v-curve", "0,0.5,40")
    summary = json.loads((tmp_path / "summary.json").read_text())
    free, small, large = (point["elapsed"] for point in summary["delta_v_curve"])
    # Without --deep this transfer takes 44.48.
    assert large < 1 < small == free == summary["elapsed"] < 40


def test_a_plan_is_searched_once_for_each_request(tmp_path, monkeypatch, nhim, maps):
    searched, search = [], greedy.search
    monkeypatch.setattr(greedy, "search", lambda *request: searched.append(1) or search(*request))
    pipeline = Pipeline(build_parser().parse_args(["transfer", "--out", "."]), tmp_path)
    pipeline.nhim, pipeline.maps = nhim, maps
    words = []
    for target in (2.5, 2.5, 3.0):
        with pytest.warns(UserWarning, match="cells has no effect"):
            words.append(pipeline.plan(start=(2.0, 1.5), target=target, planner="greedy", cells=(9, 9)).word)
    assert len(searched) == 2 and words[0] == words[1] != words[2]


def test_flags_that_cannot_apply_are_named(run, tmp_path):
    assert "does not depend on the energy" in run("normal-form", "--order", 4, "--jacobi", 3).err
    flags = "--jacobi-convention shifted --tolerance 0.2 --planner greedy --cells 9x9 --no-refine --delta-v-curve 0"
    printed = run("transfer", "--out", tmp_path, "--from", 2, "--to", 2.5, *flags.split())
    for remark in ("without --jacobi", "tolerance has no", "cells has no", "not greedy", "--no-refine does not apply"):
        assert printed.err.count(remark) == 1
