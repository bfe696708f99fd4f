import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.animation import PillowWriter
from PIL import Image

import coordflow as cf
from coordflow.plotting import animate


def watch(animation, path, look):
    """Save the film, and return what `look` saw as each frame was written."""
    seen = []

    class Writer(PillowWriter):
        def grab_frame(self, **options):
            seen.append(look())
            super().grab_frame(**options)

    animation.save(path, Writer(), dpi=30)
    return seen


def test_every_frame_is_its_state(image, sheared, tmp_path):
    _, ax = pyplot.subplots()
    (own,) = ax.plot([0], [1], "k+")

    def look():
        return *image(ax), len(ax.patches), (ax.get_xlim(), ax.collections[0].get_clim())

    frames = watch(animate(sheared, ax=ax, box=True, resolution=60), tmp_path / "u.gif", look)
    for t, (points, values, boxes, scales) in enumerate(frames):
        x1, x2 = points.T
        exact = np.exp(-((x1 - t * x2) ** 2) - 2 * (x2 - 1) ** 2)
        np.testing.assert_allclose(values, exact, atol=1e-3)
        assert (boxes, scales) == (t + 1, frames[0][3])
    assert (list(ax.lines), len(ax.child_axes)) == ([own], 1)
    with Image.open(tmp_path / "u.gif") as film:
        assert film.n_frames == 3


def test_curves_share_their_limits(sheared, tmp_path):
    _, ax = pyplot.subplots()

    def look():
        (line,) = ax.lines
        return line.get_data(), ax.get_ylim()

    frames = watch(animate(sheared, ax=ax, axes=0), tmp_path / "u.gif", look)
    assert len(frames) == 3
    for t, ((x, values), limits) in enumerate(frames):
        width = 1 + t**2 / 2
        exact = np.sqrt(np.pi / 2 / width) * np.exp(-((x - t) ** 2) / width)
        np.testing.assert_allclose(values, exact, atol=1e-3)
        assert limits == frames[0][1]


def test_refusals(sheared):
    with pytest.raises(TypeError, match="needs a Solution"):
        animate(sheared.final)
    with pytest.raises(ValueError, match="save_at"):
        animate(cf.Solution(sheared.times[-1:], (sheared.final,), "finished", sheared.history))
    with pytest.raises(ValueError, match="unknown kind 'ranks'"):
        animate(sheared, "ranks")
    with pytest.raises(TypeError, match="every saved time"):
        animate(sheared, time=1)
