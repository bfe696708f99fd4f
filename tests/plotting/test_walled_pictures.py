"""Names, walls and absorbed mass in pictures."""

from pathlib import Path

import numpy as np
import pytest

import coordflow as cf
from coordflow.plotting import overview

WALLS = {"a": ("reflecting", "absorbing"), "v": ("reflecting", None)}
GRID = cf.Grid([(1, 2), (0, 30), (-6, 6)], (8, 40, 32), names=["a", "v", "z"], walls=WALLS)


@pytest.fixture(scope="module")
def u():
    return cf.FTTField.from_expression("(2 - a)*exp(-v - z^2/2)", GRID)


def marks(ax):
    """The kind of each wall drawn, and its place."""
    found = [(c.get_gid(), c.get_segments()[0]) for c in ax.collections if c.get_gid()]
    return [(kind, float(ends[0, np.ptp(ends, axis=0).argmin()])) for kind, ends in found]


@pytest.mark.parametrize("window", [None, (0, 3)])
def test_a_curve_ends_on_its_walls(u, window):
    ax = u.plot(axes="a", window=window)
    a, values = ax.lines[0].get_data()
    assert (ax.get_xlabel(), a[0], a[-1]) == ("a", 1, 2)
    np.testing.assert_allclose(values, (2 - a) * np.sqrt(2 * np.pi), atol=1e-6)
    assert marks(ax) == [("reflecting wall", 1), ("absorbing wall", 2)]


def test_an_image_fills_the_space_between_its_walls(u):
    ax = u.plot(axes=["v", "a"], at={"z": 0.5})
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_title()) == ("v", "a", "z = 0.5")
    assert (ax.get_xlim()[0], ax.get_ylim()) == (0, (1, 2))
    assert marks(ax) == [("reflecting wall", 1), ("absorbing wall", 2), ("reflecting wall", 0)]


def test_walls_are_marked_where_the_frame_puts_them(u):
    ax = cf.RidgeTensor(u, np.diag([2.0, 1, 1]), [1, 0, 0]).plot(axes="a")
    assert marks(ax) == [("reflecting wall", 3), ("absorbing wall", 5)]
    assert marks(u.plot(axes="a", window=(1.2, 1.8))) == []


def test_absorbed_mass():
    data = Path(__file__).parents[1] / "storage" / "data"
    solution = cf.load(data / "walls-unfinished-v2.h5")
    (line,) = solution.plot("absorbed").lines
    t, mass = line.get_data()
    assert line.get_label() == "a, upper"
    np.testing.assert_allclose(mass, 1 - np.exp(-(np.pi**2) * t / 128), atol=3e-5)
    assert "absorbed mass" in [ax.get_ylabel() for ax in overview(solution).axes]
    with pytest.raises(ValueError, match="no absorbing wall"):
        cf.load(data / "default-finished-v1.h5").plot("absorbed")
