"""What a user can ask of long steps: states inside them, nonlocal numbers, and an own stepper."""

import h5py
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import coordflow as cf
from coordflow.storage import hdf5

G, FP = cf.RidgeTensor.gaussian, cf.FokkerPlanck
DRIFT, NOISE = np.array([[-0.2, 1.0], [-1.5, -0.6]]), np.array([[0.1, 0.02], [0.02, 0.3]])
MEAN, COVARIANCE = np.array([1.5, -0.5]), np.array([[0.2, 0.05], [0.05, 0.3]])
PLANE = np.random.default_rng(0).uniform(-3, 3, (400, 2))


def relative_error(u, points, exact):
    return np.linalg.norm(u(points) - exact) / np.linalg.norm(exact)


def ornstein_uhlenbeck(time):
    block = expm(time * np.block([[-DRIFT, 2 * NOISE], [0 * NOISE, DRIFT.T]]))
    flow = block[2:, 2:].T
    covariance, gaps = flow @ (COVARIANCE @ flow.T + block[:2, 2:]), PLANE - flow @ MEAN
    exponent = np.sum(gaps @ np.linalg.inv(covariance) * gaps, axis=1) / 2
    return np.exp(-exponent) / (2 * np.pi * np.linalg.det(covariance) ** 0.5)


def on_a_line(drift, times, diffusion=0.3, mean=0.6):
    """Dense collocation for a `drift` of the nodes, the time and the density's mean."""
    x = np.linspace(-4, 4, 95, endpoint=False)
    waves = 2j * np.pi * np.fft.fftfreq(len(x), x[1] - x[0])
    slope = np.fft.ifft(waves[:, None] * np.fft.fft(np.eye(len(x)), axis=0), axis=0).real

    def rate(t, u):
        return slope @ (diffusion * slope @ u - drift(x, t, x @ u / u.sum()) * u)

    start = np.exp(-((x - mean) ** 2) / 0.3) / np.sqrt(0.3 * np.pi)
    found = solve_ivp(rate, (0, times[-1]), start, "LSODA", times, rtol=1e-10, atol=1e-12)
    return x[:, None], found.y.T


def test_many_times_to_save_in_a_moving_frame_cost_no_steps():
    solution = cf.solve(FP(DRIFT, NOISE), G(MEAN, COVARIANCE), 4, 1e-5, save_every=0.02)
    assert len(solution.times) == 201 > 8 * len(solution.history)
    for time, u in zip(solution.times[::3], solution.states[::3]):
        assert relative_error(u, PLANE, ornstein_uhlenbeck(time)) < 1e-5


@pytest.mark.parametrize("d", [1, 2, 4])
@pytest.mark.parametrize("force", [0.0, 0.5])
def test_states_inside_steps_are_as_accurate_as_their_ends(d, force):
    drift = [f"x1 - x1**3 + {force}*sin(2*t)", "-x2", "-2*x3", "-x4/2"][:d]
    u0, tol = G([0.6, 0.3, 0, 0][:d], 0.15), 1e-4
    solution = cf.solve(FP(drift, 0.3), u0, 3, tol, save_every=0.02)
    assert len(solution.history) < 30
    x, exact = on_a_line(lambda x, t, _: x - x**3 + force * np.sin(2 * t), solution.times)
    for u, values in zip(solution.states[::7], exact[::7]):
        assert relative_error(u.marginal(0), x, values) < tol


def test_a_run_that_stops_among_many_times_to_save_resumes():
    def stop(u, t):
        if t > 1:
            raise StopIteration

    solver = cf.PerStepSolver(FP(DRIFT, NOISE), tol=1e-4)
    resumed = solver.resume(solver.solve(G(MEAN, COVARIANCE), 3, trackers=stop, save_every=0.05))
    np.testing.assert_allclose(resumed.times, np.linspace(0, 3, 61))
    assert relative_error(resumed.at(2.05), PLANE, ornstein_uhlenbeck(2.05)) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(("d", "tol"), [(1, 1e-6), (2, 1e-4), (5, 1e-3)])
def test_a_drift_towards_the_mean_takes_long_steps(d, tol):
    class Flock(cf.PerStepSolver):
        conserves_mass = True

        def rhs(self, u, t):
            drift = ["x1 - x1**3 + 2*(m - x1) - 0.8", *(f"x1/3 - x{k}" for k in range(2, d + 1))]
            return 0.3 * u.laplacian() - u.divergence(drift, parameters={"m": u.mean()[0]})

    solution = Flock(tol=tol).solve(G([0.6] + [0] * (d - 1), 0.15), 3)
    x, exact = on_a_line(lambda x, t, mean: x - x**3 + 2 * (mean - x) - 0.8, [3])
    assert relative_error(solution.final.marginal(0), x, exact[0]) < 2 * tol
    assert len(solution.history) < 40


class Implicit(cf.Stepper):
    calls = 0

    def integrate(self, slope, start, times, atol):
        self.calls += 1
        found = solve_ivp(slope, (0, times[-1]), start, "LSODA", times, rtol=1e-12, atol=atol / 10)
        return found.y.T if found.success else None


@pytest.mark.parametrize(("d", "force"), [(1, 0.0), (1, 0.5), (2, 0.0)])
def test_a_users_stepper_solves_the_local_problems(d, force):
    pde, stepper = FP([f"x1 - x1**3 + {force}*sin(2*t)", "-x2"][:d], 0.3), Implicit()
    solution = cf.solve(pde, G([0.6, 0.3][:d], 0.15), 1, 1e-4, scheme=stepper)
    x, exact = on_a_line(lambda x, t, _: x - x**3 + force * np.sin(2 * t), [1])
    assert relative_error(solution.final.marginal(0), x, exact[0]) < 1e-4
    assert stepper.calls >= len(solution.history) - 1


def test_a_stepper_that_returns_the_wrong_shape_is_named():
    class Last(cf.Stepper):
        def integrate(self, slope, start, times, atol):
            return start

    with pytest.raises(cf.CoordflowError, match=r"Last\.integrate must return one state for each"):
        cf.solve(FP(["-x1**3"], 0.3), G([0.6], 0.15), 1, scheme=Last())


def test_transport_on_four_axes_takes_long_steps_if_asked():
    matrix = np.diag([0.5, -0.4, 0.3], 1) - np.diag([0.2, 0.1, 0.6], -1)
    pde, u0 = cf.Advection(matrix), G([1, 0, -1, 0.5], [0.2, 0.3, 0.4, 0.5])
    chosen, asked = (cf.solve(pde, u0, 1, 1e-4, scheme=scheme) for scheme in (None, "long"))
    assert (chosen.run_state.long.active, asked.run_state.long.active) == (False, True)
    feet = u0.sample(200)
    assert relative_error(asked.final, feet @ expm(matrix).T, u0(feet)) < 1e-4


def test_a_tracker_sees_every_time_to_save():
    seen = cf.CallbackTracker(lambda u, t: t)
    cf.solve(FP(DRIFT, NOISE), G(MEAN, COVARIANCE), 1, 1e-3, trackers=seen, save_every=0.05)
    np.testing.assert_allclose(seen.values, np.linspace(0, 1, 21))


def test_long_steps_that_cannot_be_had_are_refused_with_the_cause():
    with pytest.raises(ValueError, match="leave dt out"):
        cf.PerStepSolver(cf.PDE("-u"), dt=0.1, scheme="long")
    with pytest.raises(ValueError, match="reducer works between explicit steps"):
        cf.PerStepSolver(cf.PDE("-u"), cf.GradientDescentReducer(), scheme="long")
    with pytest.raises(cf.CoordflowError, match="nonlinear terms at all nodes, on up to 3 axes"):
        cf.solve(cf.PDE("laplace(u) - u**2"), G([0] * 4), 0.1, 1e-2, scheme="long")


@pytest.mark.parametrize("scheme", [None, "lawson5"])
def test_a_run_resumes_without_the_memory_of_its_controllers(scheme, tmp_path):
    def stop(u, t):
        if t > 0.5:
            raise StopIteration

    solver = cf.PerStepSolver(FP(["x1 - x1**3"], 0.3), tol=1e-5, scheme=scheme)
    cf.save(path := tmp_path / "run.h5", solver.solve(G([0.6], 0.15), 2, trackers=stop))
    with h5py.File(path, "r+") as file:
        memory = hdf5.get_map(file["run"], "memory", float)
        books = {k: x for k, x in memory.items() if k.startswith(("mass", "level", "stiff_active"))}
        del file["run/memory"]
        hdf5.put_map(file["run"], "memory", books, np.array([*books.values()]))
    final = solver.resume(cf.load(path)).final
    x, exact = on_a_line(lambda x, t, _: x - x**3, [2])
    assert relative_error(final, x, exact[0]) < 5e-5


@pytest.mark.parametrize(("mean", "end"), [(0.6, 2.1), (0.5, 2.0), (0.6, 2.0)])
def test_the_box_of_explicit_steps_does_not_chase_the_noise_at_its_faces(mean, end):
    solution = cf.solve(FP(["x1 - x1**3"], 0.3), G([mean], 0.15), end, 1e-5, scheme="lawson5")
    x, exact = on_a_line(lambda x, t, _: x - x**3, [end], mean=mean)
    assert relative_error(solution.final, x, exact[0]) < 5e-5
