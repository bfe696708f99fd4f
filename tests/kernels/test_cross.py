import numpy as np
import pytest

from coordflow.kernels import cores as train
from coordflow.kernels.cross import cross
from coordflow.kernels.peaks import find_peaks, points_at
from coordflow.kernels.rounding import round_cores
from tests.kernels.trains import dense


def nodes_of(shape):
    return [np.linspace(-1, 1 + k / 5, n) for k, n in enumerate(shape)]


def table(f, nodes):
    points = np.stack(np.meshgrid(*nodes, indexing="ij"), -1)
    return f(points.reshape(-1, len(nodes))).reshape(*points.shape[:-1], -1)


def smooth(x, width=1.0):
    return 1 / (width + (x**2 * np.arange(1, x.shape[1] + 1)).sum(1) + x[:, 0] * x[:, -1])[:, None]


@pytest.mark.parametrize("shape", [(9,), (21, 30), (20, 17, 25), (9, 12, 1, 11, 10)])
@pytest.mark.parametrize("tol", [1e-3, 1e-10])
def test_the_tolerance_is_met_at_every_node(shape, tol):
    result, truth = cross(smooth, nodes_of(shape), tol), table(smooth, nodes_of(shape))[..., 0]
    assert result.converged
    assert np.abs(dense(result.components[0]) - truth).max() <= 3 * tol * truth.max()


@pytest.mark.parametrize("scale", [1e-150, 1e20, 1e150])
def test_the_scale_does_not_matter(scale):
    nodes = nodes_of((90, 85, 80))
    result = cross(lambda x: scale * smooth(x, 0.1), nodes, 1e-9)
    truth = table(lambda x: smooth(x, 0.1), nodes)[..., 0]
    assert np.abs(dense(result.components[0]) / scale - truth).max() < 3e-9 * truth.max()


def test_components_share_one_run():
    def f(x):
        return np.column_stack([np.sin(x.sum(1)), x[:, 0] * x[:, 2], smooth(x)[:, 0]])

    nodes = nodes_of((12, 15, 14))
    values = np.stack([dense(part) for part in cross(f, nodes, 1e-9).components], -1)
    np.testing.assert_allclose(values, table(f, nodes), atol=1e-8)


def test_thirty_dimensions_take_few_evaluations():
    nodes, slopes = nodes_of([11, 12] * 15), np.cos(np.arange(30))
    result = cross(lambda x: np.sin(x @ slopes)[:, None], nodes, 1e-9)
    indices = np.random.default_rng(5).integers(11, size=(200, 30))
    values = train.entries(result.components[0], indices)[:, 0]
    np.testing.assert_allclose(values, np.sin(points_at(nodes, indices) @ slopes), atol=1e-8)
    assert max(train.ranks(round_cores(result.components[0], 1e-8).cores)) == 2
    assert result.evaluations < 1e6


def test_a_warm_start_is_cheaper_and_as_accurate():
    nodes = nodes_of((20, 17, 25, 16))
    cold = cross(smooth, nodes, 1e-7)
    warm = cross(lambda x: smooth(x, 1.05), nodes, 1e-7, pivots=cold.pivots)
    truth = table(lambda x: smooth(x, 1.05), nodes)[..., 0]
    assert np.abs(dense(warm.components[0]) - truth).max() < 1e-6
    assert warm.evaluations < cold.evaluations


def test_noise_stops_at_the_cap_and_says_so():
    rng = np.random.default_rng(0)
    result = cross(lambda x: rng.standard_normal((len(x), 1)), nodes_of((12, 13, 14)), 1e-6, 5)
    assert not result.converged and result.error > 0.1
    assert max(train.ranks(result.components[0])) == 5


def test_peaks_are_found_largest_first():
    nodes = nodes_of((41, 40, 43, 38))
    wanted = np.array([[5, 30, 7, 33], [35, 8, 30, 4], [20, 35, 38, 20]])

    def size(x):
        squares = ((x[:, None] - points_at(nodes, wanted)) ** 2).sum(2)
        return np.exp(-60 * squares) @ [3.0, 2.0, 1.0]

    assert np.array_equal(find_peaks(size, nodes, np.random.default_rng(0)), wanted)
