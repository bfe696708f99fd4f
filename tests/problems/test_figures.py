"""The references reproduce the figures that the catalogue records."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import expm, solve_triangular

from coordflow.problems import get
from coordflow.problems.references.spectral import mesh


def dense_ranks(values, tol=1e-6):
    """The interior ranks that a sweep of truncated SVDs leaves."""
    allowed = (tol * np.linalg.norm(values)) ** 2 / (values.ndim - 1)
    rest, ranks = values, [1]
    for n in values.shape[:-1]:
        rest = rest.reshape(ranks[-1] * n, -1)
        u, s, _ = np.linalg.svd(np.linalg.qr(rest.T, mode="r").T, full_matrices=False)
        ranks.append(int(np.sum(np.cumsum(s[::-1] ** 2) > allowed)))
        rest = u[:, : ranks[-1]].T @ rest
    return tuple(ranks[1:])


def sampled(problem, t=None, frame=None, bounds=None, shape=None):
    shape = shape or problem.shape
    points = mesh(bounds or problem.bounds, shape)
    return problem.exact(points if frame is None else points @ frame.T, t).reshape(shape)


def gaussian_rank(covariance, bond, tol=1e-6):
    """A Gaussian's rank, from Mehler's formula: each canonical pair has a geometric spectrum."""
    precision = np.linalg.inv(covariance)
    left = np.linalg.cholesky(precision[:bond, :bond])
    right = np.linalg.cholesky(precision[bond:, bond:])
    coupling = solve_triangular(left, precision[:bond, bond:], lower=True)
    rho = np.linalg.svd(solve_triangular(right, coupling.T, lower=True), compute_uv=False)
    squares = np.ones(1)
    for ratio in (rho / (1 + np.sqrt(1 - rho**2))) ** 2:
        squares = np.outer(squares, (1 - ratio) * ratio ** np.arange(60)).ravel()
        squares = squares[squares > 1e-23]
    return int(np.sum(np.cumsum(np.sort(squares)) > tol**2 / (len(covariance) - 1)))


@pytest.mark.parametrize(
    ("label", "digits"), [("E3", 6), ("E4", 7), ("E5", 7), ("E6", 7), ("E7", 8)]
)
def test_point_values(label, digits):
    problem = get(label)
    points, values = zip(*problem.point_values.items())
    assert problem.exact(points) == pytest.approx(values, abs=0.6 * 10.0**-digits)


def test_rank_of_the_rotated_gaussian():
    figures = get("E1").figures
    for angle, rank in zip(figures["angles"], figures["rank_by_angle"], strict=True):
        assert dense_ranks(sampled(get("E1", angle=angle))) == (rank,)


def test_ranks_and_norm_of_the_mixture():
    problem = get("E2")
    values = sampled(problem, bounds=[(-10, 10)] * 3, shape=(112,) * 3)
    assert dense_ranks(values) == problem.figures["ranks"]
    norm = np.linalg.norm(values) * (20 / 112) ** 1.5
    assert norm == pytest.approx(problem.figures["norm"], abs=6e-6)


@pytest.mark.slow
def test_cost_and_gradient_of_the_mixture():
    problem, n = get("E2"), 64
    points = mesh([(-8, 8)] * 3, (n,) * 3)

    def cost(frame):
        values = problem.function(points @ frame.T) * (16 / n) ** 1.5
        unfoldings = values.reshape(n, -1).T, values.reshape(-1, n)
        return sum(np.linalg.norm(np.linalg.qr(a, mode="r"), "nuc") for a in unfoldings)

    assert cost(np.eye(3)) == pytest.approx(problem.figures["cost"], abs=1e-5)
    gradient = np.zeros((3, 3))
    for i, j in np.ndindex(3, 3):
        step = 1e-4 * (np.outer(np.eye(3)[i], np.eye(3)[j]) - (i == j) * np.eye(3) / 3)
        gradient[i, j] = (cost(expm(step)) - cost(expm(-step))) / 2e-4
    assert gradient == pytest.approx(np.array(problem.figures["gradient"]), abs=1e-4)


@pytest.mark.slow
def test_ranks_in_the_vortex():
    problem = get("E3")
    for t, rank in problem.figures["rank_by_time"].items():
        values = sampled(problem, t, bounds=[(-9, 9)] * 2, shape=(120, 120))
        assert dense_ranks(values) == (rank,)


def test_rank_after_oblique_advection():
    problem = get("E4")
    assert dense_ranks(sampled(problem)) == problem.figures["final_ranks"]


def test_integral_and_ranks_of_allen_cahn():
    problem = get("E5")
    values, figures = sampled(problem), problem.figures
    assert values.mean() * 30**2 == pytest.approx(figures["integral"], abs=1e-6)
    assert dense_ranks(values) == figures["final_ranks"]
    assert dense_ranks(sampled(problem, frame=problem.frame)) == figures["final_ranks_in_frame"]


@pytest.mark.slow
def test_ranks_of_advection_in_3d():
    problem, figures = get("E6"), get("E6").figures
    box = {"bounds": [(-8, 8)] * 3, "shape": (100,) * 3}
    assert dense_ranks(sampled(problem, 0, **box)) == figures["ranks"]
    assert dense_ranks(sampled(problem, **box)) == figures["final_ranks"]
    in_frame = sampled(problem, frame=problem.frame, **box)
    assert dense_ranks(in_frame) == figures["final_ranks_in_frame"]


def test_marginal_and_ranks_of_advection_in_5d():
    problem, figures = get("E7"), get("E7").figures
    points, values = zip(*figures["marginal_values"].items())
    marginal = problem.mixture().marginal(figures["marginal_axes"])
    assert marginal(points) == pytest.approx(values, abs=6e-8)
    ranks = tuple(gaussian_rank(problem.mixture().covariances[1], bond) for bond in range(1, 5))
    assert ranks == figures["final_ranks_of_second_term"]


@pytest.mark.slow
def test_dumbbell_by_the_dense_solver():
    problem = replace(get("dumbbell"), bounds=((-13, 13), (-6.5, 6.5), (-6, 6)))
    final = problem.solve_dense(dt=1 / 80, shape=(100, 50, 48))
    for key, observable in problem.observables.items():
        assert final.integrate(observable) == pytest.approx(problem.figures[key], abs=2e-5)
    assert dense_ranks(final.values) == problem.figures["final_ranks"]


@pytest.mark.slow
def test_noisy_duffing_by_the_dense_solver():
    problem = replace(get("noisy-duffing"), bounds=((-4, 4), (-9.5, 9.5)))
    final = problem.solve_dense(dt=1.3e-3, shape=(64, 80))
    for key, observable in problem.observables.items():
        assert final.integrate(observable) == pytest.approx(problem.figures[key], abs=2e-7)


@pytest.mark.slow
def test_lorenz_63_by_sample_paths():
    problem = get("lorenz-63")
    moments, figures = problem.moments(), problem.figures
    mean = np.array([figures[f"E[x{i}]"] for i in (1, 2, 3)])
    variance = np.array([figures[f"E[x{i}^2]"] for i in (1, 2, 3)]) - mean**2
    assert (abs(moments.mean - mean) < 4 * moments.mean_error).all()
    assert (
        abs(moments.covariance.diagonal() - variance) < 4 * moments.covariance_error.diagonal()
    ).all()


def test_energy_of_allen_cahn_in_3d():
    problem, n = get("allen-cahn-3d"), 54
    u = problem.solve_dense(dt=0.25, shape=n).values
    squares = sum(k**2 for k in np.meshgrid(*[np.fft.fftfreq(n, 1 / n)] * 3, sparse=True))
    gradient = np.sum(squares * abs(np.fft.fftn(u, norm="forward")) ** 2)
    energy = (2 * np.pi) ** 3 * (0.05 * gradient + np.mean((1 - u**2) ** 2) / 4)
    assert energy == pytest.approx(problem.figures["energy"], abs=6e-4)


@pytest.mark.parametrize("d", [10, 20, 50])
def test_moments_of_the_coupled_process(d):
    problem = get("E9", d=d)
    moments = problem.moments()
    expected = [problem.figures[key] for key in ("mean_1", "C_11", "C_12")]
    assert [moments.mean[0], *moments.covariance[0, :2]] == pytest.approx(expected, abs=6e-8)


@pytest.mark.parametrize(("d", "slack"), [(10, 0), (20, 100)])
def test_cartesian_rank_of_the_coupled_process(d, slack):
    problem = get("E9", d=d)
    rank = gaussian_rank(problem.moments().covariance, d // 2)
    assert abs(rank - problem.figures["middle_rank"]) <= slack


@pytest.mark.parametrize("d", [4, 12])
def test_moments_of_the_hidden_wells(d):
    problem = get("E10", d=d)
    moments = problem.moments()
    mean = moments.mean @ problem.frame
    square = np.diag(problem.frame.T @ moments.covariance @ problem.frame) + mean**2
    for i in range(3):
        assert mean[i] == pytest.approx(problem.figures[f"E[z{i + 1}]"], abs=6e-8)
        assert square[i] == pytest.approx(problem.figures[f"E[z{i + 1}^2]"], abs=6e-8)


def test_observables_of_the_hidden_wells():
    problem = get("E10", d=2)
    points, masses = mesh(problem.bounds, problem.shape), sampled(problem).ravel()
    for key, observable in problem.observables.items():
        expectation = np.average(observable(points), weights=masses)
        assert expectation == pytest.approx(problem.figures[key], abs=1e-7)


@pytest.mark.parametrize(
    ("name", "parameters"), [("E1", {"angle": 0.7}), ("E10", {"d": 3}), ("two-gaussians", {})]
)
def test_known_frames_give_the_best_ranks(name, parameters):
    problem = get(name, **parameters)
    values = sampled(problem, frame=problem.frame, shape=(32,) * problem.ndim)
    assert dense_ranks(values) == problem.figures["best_ranks"]
