"""The overview can be read."""

import pytest

import coordflow as cf
from coordflow.plotting import overview


@pytest.fixture(scope="module")
def pendulum():
    pde = cf.FokkerPlanck(["x2", "-sin(x1)"], 0.02)
    return cf.solve(pde, cf.RidgeTensor.gaussian([1.5, 0], 0.05), 0.5, tol=1e-3, save_at=[0])


def test_the_function_fills_its_panel_and_the_boxes_are_named(sheared):
    function, boxes = overview(sheared, time=1, resolution=40).axes[:2]
    # exp(-2 (x2 - 1)**2) is a hundredth of its peak at 1 ± 1.52.
    assert function.get_ylim() == pytest.approx((1 - 1.8, 1 + 1.8), abs=0.28)
    assert not function.patches
    labels = [text.get_text() for text in boxes.get_legend().get_texts()]
    assert labels == ["earlier boxes, from $t$ = 0", "the grid's box"]


def test_no_legend_covers_a_panel(pendulum):
    figure = overview(pendulum, resolution=10)
    figure.canvas.draw()
    legends = [ax.get_legend().get_window_extent() for ax in figure.axes if ax.get_legend()]
    assert len(legends) >= 2
    for extent in legends:
        assert not any(extent.overlaps(ax.bbox) for ax in figure.axes)
        assert figure.bbox.contains(*extent.min)
        assert figure.bbox.contains(*extent.max)


def test_the_printed_rank_is_marked_and_explained(pendulum):
    assert pendulum.final.ranks != tuple(pendulum.history.ranks[-1])
    ax = pendulum.plot("ranks")
    assert ax.collections[0].get_offsets()[-1].tolist() == [0.5, pendulum.final.ranks[1]]
    assert "tol" in ax.get_legend().get_title().get_text()
