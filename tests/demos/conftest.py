import warnings

import pytest
from matplotlib.figure import Figure

import oedfenics as oed
from plotting import save


@pytest.fixture
def figure(comm, tmp_path):
    """A figure for a demo, which must hold something and render."""
    figure = Figure(figsize=(6, 3))
    yield figure
    assert figure.axes
    if comm.rank == 0:
        save(figure, tmp_path / "picture.png")


@pytest.fixture
def plain_galerkin():
    """Expect the warning that the paper's discretisation draws."""
    warnings.filterwarnings("ignore", "the cell Peclet number", oed.DoubtfulResultWarning)
