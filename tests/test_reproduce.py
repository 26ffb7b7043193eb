import inspect
import json

import numpy as np
from matplotlib import pyplot
from matplotlib.figure import Figure

import jaxr3bp as r3
from jaxr3bp.paper.published import VALUES


def test_report_and_comparison(tmp_path, channels, maps):
    r3.paper.reproduce(channels, maps, tmp_path, portrait_points=30)
    rows = json.loads((tmp_path / "comparison.json").read_text())["rows"]
    assert {row["quantity"] for row in rows} == set(VALUES) and len(rows) >= 30
    for row in rows:
        assert (abs(row["computed"] - row["paper"]) > row["precision"]) == bool(row["reason"])
        assert "No cause is known" not in row["reason"]
    report = (tmp_path / "report.html").read_text()
    assert (
        report.count('src="data:image/png') == report.count("src=") == len(list((tmp_path / "figures").iterdir())) >= 30
    )
    assert report.index("<table>") < report.index("<figure>") and "no proof" in report


def test_plots_take_and_return_axes(transfer):
    assert all(inspect.signature(getattr(r3.plot, name)).parameters["ax"].default is None for name in r3.plot.__all__)
    given = Figure().add_subplot()
    assert r3.plot.height(transfer, given) is given
    assert np.ptp(given.lines[0].get_ydata()) > 200 and "km" in given.get_ylabel()
    assert r3.plot.trajectory(transfer).name == "3d"
    assert r3.plot.delta_v_curve([transfer]).get_xlabel().endswith("[m/s]")
    pyplot.close("all")
