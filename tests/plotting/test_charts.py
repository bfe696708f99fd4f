import numpy as np
import pytest

import coordflow as cf
from coordflow.plotting import overview


def modes(d, weights):
    """``Σ_j weights[j] Π_k sin(j x_k)``, whose singular values are ``weights * pi**(d/2)``."""
    axis = cf.FourierAxis(0, 2 * np.pi, 16, periodic=True)
    waves = [np.sin(j * axis.nodes)[None, :, None] for j in range(1, len(weights) + 1)]
    return sum(w * cf.FTTField([wave] * d, cf.Grid([axis] * d)) for w, wave in zip(weights, waves))


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize("d", [2, 4, 50])
def test_singular_values(d):
    ax = modes(d, [1, 0.1, 1e-4]).plot("singular_values")
    assert (len(ax.lines), ax.get_yscale()) == (d - 1, "log")
    for line in ax.lines:
        assert list(line.get_xdata()) == [1, 2, 3]
        np.testing.assert_allclose(line.get_ydata(), np.pi ** (d / 2) * np.array([1, 0.1, 1e-4]))
    assert (ax.get_legend() is None) == bool(ax.child_axes) == (d == 50)


def test_singular_values_of_two_objects_share_axes():
    ax = modes(2, [1, 0.5]).plot("singular_values", label="before")
    modes(3, [1]).plot("singular_values", ax=ax, label="after")
    assert legend(ax) == ["before", "after, bond 1", "after, bond 2"]


def test_singular_values_at_a_saved_time():
    grid = cf.Grid([(0, 2 * np.pi)] * 2, 16, periodic=True)
    u0 = cf.FTTField.from_expression("sin(x1)*sin(x2)", grid)
    solution = cf.solve(cf.PDE("-u"), u0, 2.0, tol=1e-4, save_at=[1])
    (line,) = solution.plot("singular_values", time=1).lines
    assert line.get_ydata()[0] == pytest.approx(np.pi / np.e, rel=1e-3)


def test_ranks_of_a_function():
    (line,) = modes(3, [1, 1]).plot("ranks").lines
    assert line.get_xydata().tolist() == [[0, 1], [1, 2], [2, 2], [3, 1]]


def test_ranks_and_cost_of_a_reduction(reduction):
    ranks = reduction.plot("ranks").lines[0].get_ydata()
    assert ranks[0] > 5 and ranks[-1] == 1
    cost = reduction.plot("cost").lines[0].get_ydata()
    # At rank one the cost is the norm.
    assert cost[0] > cost[-1] == pytest.approx(np.sqrt(np.pi), rel=1e-5)


def with_history(solution, **columns):
    records = [
        solution.history[0]._replace(**dict(zip(columns, row))) for row in zip(*columns.values())
    ]
    return cf.Solution(solution.times, solution.states, solution.stop_reason, cf.History(records))


def test_ranks_over_time(sheared):
    ax = with_history(sheared, time=[0, 0.5], ranks=[(1, 2, 3, 1), (1, 7, 4, 1)]).plot("ranks")
    drawn = [line.get_xydata().tolist() for line in ax.lines]
    assert drawn == [[[0, 2], [0.5, 7]], [[0, 3], [0.5, 4]]]
    assert legend(ax)[:2] == ["bond 1", "bond 2"]
    assert ax.get_ylim()[0] <= 0


def test_many_bonds_are_summarised(sheared):
    ax = with_history(sheared, time=[0], ranks=[(1, 2, 2, 8, 2, 2, 2, 1)]).plot("ranks")
    assert {line.get_label(): line.get_ydata()[0] for line in ax.lines} == {"largest": 8, "mean": 3}


def test_accuracy_leaves_out_what_was_not_measured(sheared):
    columns = {"time": [0, 2], "error": [np.nan] * 2, "discarded": [0, 0], "tail": [0, 0]}
    solution = with_history(sheared, face=[1e-9, 1e-7], mass_drift=[0, -1e-8], **columns)
    ax = solution.plot("accuracy")
    drawn = {line.get_label(): tuple(line.get_xydata()[-1]) for line in ax.lines}
    assert drawn == {"size at the faces": (2, 1e-7), "mass corrected": (2, 1e-8)}


def test_nothing_to_chart(reduction):
    with pytest.raises(ValueError, match="no bonds"):
        modes(1, [1]).plot("singular_values")
    with pytest.raises(ValueError, match="no history"):
        cf.Reduction(reduction.ridge).plot("cost")


def test_overview_suits_each_object(sheared, reduction):
    heat = cf.solve(cf.PDE("laplace(u)"), modes(1, [1]), 0.1, tol=1e-4)
    expected = [
        (modes(1, [1]), ["$u$"]),
        (modes(3, [1]), ["$x_{2}$", "singular value"]),
        (reduction, ["$x_{2}$", "$x_{2}$", "singular value", "rank"]),
        (sheared, ["$x_{2}$", "$x_{2}$", "rank", "relative size"]),
        (heat, ["$u$", "relative size"]),
    ]
    for obj, labels in expected:
        figure = overview(obj, resolution=20)
        assert [ax.get_ylabel() for ax in figure.axes] == labels
        assert all(ax.get_xlabel() and ax.has_data() for ax in figure.axes)
