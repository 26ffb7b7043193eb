import nbformat
import pytest
from matplotlib import pyplot
from support import ROOT

SLOW = ("2-normal-form-and-tori", "5-gradient-refinement", "7-l1-to-l2")
NOTEBOOKS = [
    pytest.param(path, id=path.stem, marks=[pytest.mark.slow] * (path.stem in SLOW))
    for path in sorted((ROOT / "notebooks").glob("*.ipynb"))
]


@pytest.mark.parametrize("path", NOTEBOOKS)
def test_notebook_runs_and_draws(path):
    """In this process, so that the notebooks share compiled programs."""
    cells, names = [cell for cell in nbformat.read(path, as_version=4).cells if cell.cell_type == "code"], {}
    assert not any(cell.outputs for cell in cells), "store notebooks without their outputs"
    for cell in cells:
        exec(cell.source, names)
    assert pyplot.get_fignums()
    for number in pyplot.get_fignums():
        pyplot.figure(number).canvas.draw()
    pyplot.close("all")
