"""Curved frames under noise, against densities that are Gaussians in bent coordinates."""

import pickle

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.linalg import expm
from scipy.stats import multivariate_normal, norm

import coordflow as cf
from coordflow.ridge.curved.spine import Shape, fit

# With w = (x1, x2 - c(t) x1², x3 - k x1 x2), the process dw = A w dt + noise is linear. The noise
# spares x1 and x2 is linear in it, so Itô's formula adds nothing.
A = np.array([[-0.2, 0, 0], [0.3, -1.0, 0], [0, 0.4, -0.7]])
MEAN, COVARIANCE = np.array([0.3, -0.1, 0.2]), np.diag([0.5, 0.01, 0.02]) + 0.002
D, BEND, END = np.diag([0, 2e-3, 5e-3]), 0.15, 1.5
W2 = "(x2 - c*t*x1**2)"
DRIFT = ["-0.2*x1", f"0.3*x1 - {W2} + c*x1**2*(1 - 0.4*t)", f"0.4*{W2} - 0.7*x3"]
PDE = cf.FokkerPlanck(DRIFT, D.diagonal().tolist(), parameters={"c": BEND})
TOL = 1e-4


def gaussian(t):
    block = expm(t * np.block([[A, 2 * D], [0 * A, -A.T]]))
    flow = block[:3, :3]
    return multivariate_normal(flow @ MEAN, flow @ COVARIANCE @ flow.T + block[:3, 3:] @ flow.T)


def bent(w, t):
    return w + BEND * t * w[:, :1] ** 2 * [0, 1, 0]


def exact(x, t=END):
    return gaussian(t).pdf(bent(x, -t))


def error(u, t=END, factor=lambda x: 1.0):
    x = bent(gaussian(t).rvs(2000, random_state=1), t)
    return np.linalg.norm(u(x) - factor(x) * exact(x, t)) / np.linalg.norm(factor(x) * exact(x, t))


def given_first(t=END):
    """The law of x1, and that of x2 where x1 is known."""
    m, c = gaussian(t).mean, gaussian(t).cov
    spread = (c[1, 1] - c[0, 1] ** 2 / c[0, 0]) ** 0.5
    return norm(m[0], c[0, 0] ** 0.5), lambda x: norm(
        m[1] + c[0, 1] / c[0, 0] * (x - m[0]) + BEND * t * x**2, spread
    )


@pytest.fixture(scope="module")
def start():
    u = cf.RidgeTensor.gaussian(MEAN, COVARIANCE)
    grid = cf.Grid(u.grid.axes, names=["a", "b", "h"])
    return cf.RidgeTensor(cf.FTTField(u.field.cores, grid), u.gamma, u.shift)


@pytest.fixture(scope="module")
def solution(start):
    return cf.solve(PDE, start, END, TOL, save_every=END / 120)


def test_a_spine_is_inverted_and_differentiated_exactly():
    rng = np.random.default_rng(0)
    w = rng.standard_normal((400, 4))
    x = (w + 0.3 * np.roll(w, 1, axis=1) ** 2) @ rng.standard_normal((4, 4))
    spine, y = fit(x, np.full(400, 1 / 400), rng.standard_normal((4, 4)), Shape(2, 3))
    assert np.allclose(spine(y), x) and np.allclose(spine.preimage(x), y)
    slopes = np.dstack([spine(y + 1e-6 * e) - spine(y - 1e-6 * e) for e in np.eye(4)]) / 2e-6
    assert np.allclose(spine.jacobian(y), slopes, atol=1e-6)
    assert np.allclose(spine.log_determinant(y), np.linalg.slogdet(spine.jacobian(y))[1])


def test_the_frame_bends_by_itself_and_holds_the_density_at_every_saved_time(solution):
    assert isinstance(solution.final, cf.CurvedTensor) and max(solution.final.ranks) < 15
    assert len(solution.history) < len(solution.times)
    assert max(map(error, solution.states, solution.times)) < TOL
    assert error(solution.final) < 10 * solution.error_estimate < 10 * TOL


def test_the_history_is_in_physical_coordinates(solution):
    last = solution.history[-1]
    assert last.norm == pytest.approx(np.linalg.det(4 * np.pi * gaussian(END).cov) ** -0.25, TOL)
    assert last.norm == pytest.approx(solution.final.norm())
    assert last.mass == pytest.approx(1)
    assert np.allclose(last.shift, solution.final.mean(), atol=0.01)


def test_moments_and_expectations(solution):
    u, (first, second) = solution.final, given_first()
    mean = first.expect(lambda x: second(x).mean())
    variance = first.expect(lambda x: second(x).var() + (second(x).mean() - mean) ** 2)
    assert u.mean()[1] == pytest.approx(mean, abs=TOL * variance**0.5)
    assert u.covariance()[1, 1] == pytest.approx(variance, 3 * TOL)
    assert u.expect("2*b - 1") == pytest.approx(2 * mean - 1, abs=TOL)
    wave = first.expect(lambda x: np.cos(x + second(x).mean()) * np.exp(-second(x).var() / 2))
    assert u.expect("cos(a + b)") == pytest.approx(wave, abs=TOL)
    assert u.expect(lambda x: np.cos(x[:, 0] + x[:, 1])) == pytest.approx(wave, abs=TOL)
    assert u.expect("max(a, 0)") == pytest.approx(first.expect(lambda x: x, lb=0), abs=TOL)


def test_marginals_and_slices(solution):
    u, (first, second) = solution.final, given_first()
    line = np.linspace(-0.3, 1.5, 7)
    truth = [quad(lambda x, b=b: first.pdf(x) * second(x).pdf(b), -5, 5)[0] for b in line]
    assert np.allclose(u.marginal("b")(line[:, None]), truth, atol=3 * TOL)
    x = bent(gaussian(END).rvs(200, random_state=2), END)
    pair, truth = u.marginal(["b", "a"]), first.pdf(x[:, 0]) * second(x[:, 0]).pdf(x[:, 1])
    assert pair.grid.names == ("b", "a")
    assert np.allclose(pair(x[:, [1, 0]]), truth, atol=3 * TOL * truth.max())
    x[:, 2] = 0.1
    assert np.allclose(u.slice({"h": 0.1})(x[:, :2]), exact(x), atol=3 * TOL * exact(x).max())
    assert u.slice({"h": 30.0}).norm() == 0


def test_probabilities_and_samples(solution):
    u, (first, second) = solution.final, given_first()
    truth = first.expect(lambda x: second(x).sf(1.0))
    for region in ("b > 1", lambda x: x[:, 1] > 1, "b + 1e-9*a*h > 1"):
        found = u.probability(region)
        assert abs(found - truth) < max(found.error, 0.1 * TOL) < 0.1 * truth
    w = bent(u.sample(20_000), -END)
    assert np.allclose(np.cov(w.T), gaussian(END).cov, 0.05, 5e-4)


def test_arithmetic_stays_in_the_curved_frame(solution, start):
    u = solution.final
    product = u.coefficient("exp(-(b - 0.3)**2)") * u / 2
    assert isinstance(product, cf.CurvedTensor)
    assert error(product, factor=lambda x: np.exp(-((x[:, 1] - 0.3) ** 2)) / 2) < TOL
    assert error(u**2, factor=exact) < 3 * TOL
    rough = cf.solve(PDE, start, END, 30 * TOL).final
    assert 0 < (rough - u).norm() / u.norm() < 30 * TOL


def test_a_program_that_reads_the_linear_frame_keeps_working(solution):
    u = solution.final
    assert u.grid == u.field.grid
    assert error(cf.RidgeTensor(u.field, u.gamma, u.shift)) < 2 * TOL
    assert (u.diff("a") * u.coordinate("a")).integrate() == pytest.approx(-1, abs=10 * TOL)


def test_files_and_pickles_hold_the_frame(solution, tmp_path):
    cf.save(tmp_path / "run.h5", solution)
    x = bent(gaussian(END).rvs(20, random_state=3), END)
    for copy in (cf.load(tmp_path / "run.h5"), pickle.loads(pickle.dumps(solution))):
        assert np.array_equal(copy.final(x), solution.final(x))
        assert copy.final.accuracy == TOL
    cf.export(tmp_path / "moments.csv", solution, "moments")
    table = np.genfromtxt(tmp_path / "moments.csv", delimiter=",", names=True)
    assert table["mean_b"][-1] == solution.final.mean()[1]


def test_a_run_resumes_from_a_file_and_a_result_starts_another(start, tmp_path):
    def stop(_, time):
        if time > 0.5:
            raise StopIteration

    solver = cf.PerStepSolver(PDE, tol=TOL)
    cf.save(tmp_path / "run.h5", solver.solve(start, END, [0.6], cf.CallbackTracker(stop)))
    stopped = cf.load(tmp_path / "run.h5")
    assert stopped.times[-1] < END and error(solver.resume(stopped).final) < TOL
    assert error(solver.resume(stopped, 2.0).final, 2.0) < TOL
    for options in ({}, {"frame": "linear"}):
        later = cf.solve(PDE, stopped.final, 0.9, 1e-3, t_start=stopped.times[-1], **options)
        assert isinstance(later.final, cf.CurvedTensor) == (not options)
        assert error(later.final, 0.9) < 1e-3


def test_the_frame_straightens_once_the_density_relaxes():
    bend, rise = "0.5*t**2*exp(-t)", "0.5*(2*t - t**2)*exp(-t)"
    drift = ["0", f"-(x2 - {bend}*x1**2) + {rise}*x1**2", "-x3"]
    pde, u0 = (
        cf.FokkerPlanck(drift, [0, 0.02, 0.1]),
        cf.RidgeTensor.gaussian([0, 0, 0], [1, 0.02, 0.1]),
    )
    middle, last = cf.solve(pde, u0, 20, 1e-3, save_at=[2]).states
    assert isinstance(middle, cf.CurvedTensor) and not isinstance(last, cf.CurvedTensor)
    x = u0.sample(500)
    assert np.linalg.norm(last(x) - u0(x)) < 1e-3 * np.linalg.norm(u0(x))


def test_a_thin_density_agrees_with_its_characteristics():
    def lorenz(_, x):
        a, b, c = x.reshape(3, -1)
        return np.concatenate([10 * (b - a), a * (28 - c) - b, a * b - 8 * c / 3])

    pde = cf.FokkerPlanck(["10*(x2 - x1)", "x1*(28 - x3) - x2", "x1*x2 - 8*x3/3"], 1e-9)
    u0 = cf.RidgeTensor.gaussian([1, 1, 20], 0.09)
    u, x = cf.solve(pde, u0, 0.3, 1e-3).final, u0.sample(500)
    ends = (
        solve_ivp(lorenz, (0, 0.3), x.T.ravel(), rtol=1e-10, atol=1e-12).y[:, -1].reshape(3, -1).T
    )
    truth = u0(x) * np.exp(0.3 * 41 / 3)
    assert isinstance(u, cf.CurvedTensor)
    assert np.linalg.norm(u(ends) - truth) < 1e-3 * np.linalg.norm(truth)


def test_a_frame_that_folds_gives_way_to_a_linear_one():
    pde = cf.FokkerPlanck(["x2", "x1 - x1**3 - 0.4*x2"], [0, 0.01])
    u0 = cf.RidgeTensor.gaussian([1.5, 0], 0.01)
    curved, linear = (cf.solve(pde, u0, 5, 1e-3, [0.5], frame=f) for f in ("curved", "linear"))
    assert isinstance(curved.states[0], cf.CurvedTensor)
    assert not isinstance(curved.final, cf.CurvedTensor)
    x = linear.final.sample(500)
    assert np.linalg.norm(curved.final(x) - linear.final(x)) < 3e-3 * np.linalg.norm(
        linear.final(x)
    )


@pytest.mark.parametrize(
    ("pde", "options", "kind", "cause"),
    [
        (cf.PDE("laplace(u) + u**2"), {}, cf.CoordflowError, "nonlinear term"),
        (PDE, {"dt": 0.1}, ValueError, "leave out dt"),
        (PDE, {"frame": "bent"}, ValueError, "frame"),
    ],
)
def test_a_curved_frame_that_cannot_serve_is_refused(start, pde, options, kind, cause):
    with pytest.raises(kind, match=cause):
        cf.solve(pde, start, 1.0, **{"frame": "curved", **options})


def test_the_reducer_finds_a_banana_whose_spine_is_not_its_longest_axis():
    grid = cf.Grid([(-7, 7), (-6, 42), (-9, 8)], (120, 200, 56))
    text = "exp(-x1**2/2 - (x2 - 0.8*x1**2 + 0.3*x1)**2 - (x3 - 0.4*x1)**2/2)"
    u = cf.FTTField.from_expression(text, grid, 1e-7)
    found = cf.reduce_rank(u, reducer=cf.CurvedReducer(1e-5))
    assert max(u.ranks) > 25 and max(found.ridge.ranks) <= 2
    x = u.sample(300)
    assert np.linalg.norm(found.ridge(x) - u(x)) < 1e-5 * np.linalg.norm(u(x))
    assert found.error < 1e-5


@pytest.mark.slow
def test_a_run_goes_on_in_the_parabola_that_the_reducer_has_found():
    grid = cf.Grid([(-6, 6), (-3, 20)], (120, 160))
    u = cf.FTTField.from_expression("exp(-x1**2/2 - 4*(x2 - x1**2/2)**2)", grid)
    start = cf.reduce_rank(u, reducer=cf.CurvedReducer(1e-4, degree=2)).ridge
    final = cf.solve(cf.FokkerPlanck([0, "x1**2"], 0.01), start, 0.5, 1e-3, frame="curved").final
    assert final.mean()[1] == pytest.approx(0.5 + 0.5 + 0.01 * 0.5**2, abs=2e-3)


def test_the_reducer_leaves_what_it_cannot_improve():
    u = cf.FTTField.from_expression("exp(-x1**4 - x2**2)", cf.Grid([(-3, 3), (-6, 6)], (64, 48)))
    assert cf.CurvedReducer().reduce(u).stop_reason == cf.StopReason.NO_GAIN
    with pytest.raises(ValueError, match="walls or periodic"):
        cf.CurvedReducer().reduce(cf.FTTField.from_expression("2", cf.Grid([(0, 1)] * 2, 8, True)))
