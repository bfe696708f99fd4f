import numpy as np
import pytest

import coordflow as cf
from coordflow.fields.differential import Differential, directional
from coordflow.kernels.terms import Applied, Train
from tests.fields.samples import points_of, random_field, relative_error
from tests.kernels.trains import along, dense, distance

Op = cf.TTOperator
GRIDS = [
    cf.Grid([(1, 3), (-1, 4), (3, 4), (-2, 1)][:d], (4, 7, 6, 5)[:d], periodic=True)
    for d in (1, 2, 3, 4)
]
each_grid = pytest.mark.parametrize("grid", GRIDS, ids=lambda grid: f"d{grid.ndim}")


def derivative(values, grid, k, order=1):
    axis = grid.axes[k]
    waves = 2j * np.pi * np.fft.fftfreq(axis.size, axis.length / axis.size)
    modes = along(np.diag(waves**order), np.fft.fft(values, axis=k), k)
    return np.fft.ifft(modes, axis=k).real


def random_matrices(grid):
    rng, bonds = np.random.default_rng(0), [1, *[2] * (grid.ndim - 1), 1]
    return [rng.standard_normal((r, n, n, s)) for r, n, s in zip(bonds, grid.shape, bonds[1:])]


def matrix_times(cores, values):
    d = values.ndim
    return np.tensordot(dense(cores), values, (range(1, 2 * d, 2), range(d)))


@each_grid
def test_constructors_and_their_algebra(backend, grid):
    (u, a), (w, b), last = random_field(grid), random_field(grid, 2, 1), grid.ndim - 1
    slope, times = Op.derivative(grid, -1), Op.multiplication(w)
    laplacian = sum(derivative(a, grid, k, 2) for k in range(grid.ndim))
    mixed = np.float64(2) * slope @ times - times @ slope * 3 + Op.identity(grid)
    truth = 2 * derivative(b * a, grid, last) - 3 * b * derivative(a, grid, last) + a
    assert relative_error(Op.laplacian(grid) @ u, laplacian) < 1e-11
    assert relative_error(mixed @ u, truth) < 1e-11
    assert relative_error(mixed.round(1e-12) @ u, truth) < 1e-10
    assert relative_error(mixed.apply(u, tol=0.3), truth) <= 0.3
    assert distance(matrix_times(mixed.cores, a), truth) < 1e-12
    for factor in "x1**2", lambda x: x[:, 0] ** 2:
        result = Op.multiplication(factor, grid) @ u
        assert relative_error(result, points_of(grid)[..., 0] ** 2 * a) < 1e-10


@each_grid
def test_a_full_second_order_operator(backend, grid):
    (u, a), d, x = random_field(grid), grid.ndim, points_of(grid)
    drift, diffusion = np.random.default_rng(1).standard_normal((2, d, d))
    slopes, truth = [derivative(a, grid, k) for k in range(d)], 0
    for i, j in np.ndindex(d, d):
        second = derivative(a, grid, i, 2) if i == j else derivative(slopes[i], grid, j)
        truth = truth + drift[i, j] * x[..., j] * slopes[i] + diffusion[i, j] * second
    assert relative_error(Op.second_order(grid, drift, diffusion) @ u, truth) < 1e-11


@each_grid
def test_potentials_constant_drifts_and_directional_derivatives(grid):
    (u, a), d = random_field(grid), grid.ndim
    potential, direction = np.cos(np.arange(d + 1)), np.array([1.5, 0, -2, 0])[:d]
    slope = sum(c * derivative(a, grid, k) for k, c in enumerate(direction))
    operator = Differential(potential, np.c_[np.zeros((d, d)), direction], np.zeros((d, d)))
    truth = (points_of(grid) @ potential[:d] + potential[d]) * a + slope
    assert distance(dense(Applied(operator.cores(grid), Train(u.cores)).form()), truth) < 1e-12
    assert (
        distance(dense(Applied(directional(grid, direction), Train(u.cores)).form()), slope) < 1e-12
    )


def test_derivatives_on_hermite_axes(backend):
    grid = cf.Grid([cf.HermiteAxis(30, 0.2, 0.7), (-7, 7), cf.HermiteAxis(35)], 48)
    u, squares = (
        cf.FTTField.from_expression("exp(-x1**2 - x2**2 - x3**2)", grid),
        points_of(grid) ** 2,
    )
    truth = (4 * squares.sum(-1) - 6) * np.exp(-squares.sum(-1))
    assert relative_error(Op.laplacian(grid).round() @ u, truth) < 1e-5


def test_ranks_grow_no_faster_than_the_dimension(backend):
    grid = cf.Grid([(-1, 1)] * 20, 6, periodic=True)
    drift, diffusion = np.random.default_rng(0).standard_normal((2, 20, 20))
    assert max(Op.second_order(grid, drift, diffusion).ranks) == 22
    assert max(Op.second_order(grid, np.eye(20, k=1)).ranks) == 3
    twice = Op.laplacian(grid) + Op.laplacian(grid)
    assert (max(twice.ranks), max(twice.round().ranks)) == (4, 2)
    assert max(twice.round(max_rank=1).ranks) == 1


@each_grid
def test_dense_cores(backend, grid):
    cores, (u, a) = random_matrices(grid), random_field(grid)
    assert relative_error(Op(cores, grid) @ u, matrix_times(cores, a)) < 1e-11


@pytest.mark.ttpy
@pytest.mark.parametrize("grid", GRIDS[1:], ids=lambda grid: f"d{grid.ndim}")
def test_exchange_with_ttpy(backend, grid):
    import tt

    cores, (u, a) = random_matrices(grid), random_field(grid)
    operator = Op(tt.matrix.from_list(cores), grid)
    assert relative_error(operator @ u, matrix_times(cores, a)) < 1e-11
    product = tt.matvec((Op.derivative(grid, 1) @ operator).tt, u.tt)
    assert distance(product.full(), derivative(matrix_times(cores, a), grid, 1)) < 1e-11


def test_bad_operands():
    operator, (u, _) = Op.laplacian(GRIDS[1]), random_field(GRIDS[2])
    for call in lambda: operator @ u, lambda: operator + Op.identity(u.grid):
        with pytest.raises(ValueError, match="grids differ"):
            call()
    with pytest.raises(TypeError, match="use @"):
        operator * u
    with pytest.raises(TypeError, match="applies to an FTTField"):
        operator @ np.ones((4, 7))
    with pytest.raises(ValueError, match=r"\(1, 4, 4, 1\)"):
        Op([np.ones((1, 4, 1)), np.ones((1, 7, 1))], GRIDS[1])
