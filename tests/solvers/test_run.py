"""The time loop: saved times, trackers, interruptions, and runs in pieces or in threads."""

import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import coordflow as cf
from coordflow.solvers import trackers

SOLVERS = [cf.PerStepSolver, cf.FixedFrameSolver, cf.ThresholdSolver]
HEAT = cf.PDE("laplace(u)")
SWING = cf.FokkerPlanck(["x2", "-sin(x1)"], 0.05)
POINTS = np.random.default_rng(0).normal(size=(100, 2))


@pytest.fixture(scope="module")
def wave():
    return cf.FTTField.from_expression("sin(x1)", cf.Grid([(0, 2 * np.pi)], 16, periodic=True))


@pytest.fixture(scope="module")
def bump():
    grid = cf.Grid([(-7, 8), (-6, 6)], (70, 65))
    return cf.FTTField.from_expression("exp(-(x1 - 0.5)^2 - 2*x2^2)", grid)


@pytest.mark.parametrize("solver", SOLVERS)
def test_heat_on_a_circle(solver, wave):
    solution = solver(HEAT).solve(wave, 2.0, save_at=[0.0, 0.7])
    assert solution.times.tolist() == [0.0, 0.7, 2.0]
    for t, state in zip(solution.times, solution.states, strict=True):
        exact = np.exp(-t) * np.sin(5 * POINTS[:, 0])
        np.testing.assert_allclose(state(5 * POINTS[:, :1]), exact, atol=1e-7)
    assert solution.at(0.7) is solution.states[1]


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("options", [{}, {"dt": 0.05, "scheme": "ab2"}])
@pytest.mark.parametrize("d", [2, 3])
def test_zero_stays_zero(solver, options, d):
    u0 = cf.FTTField.from_dense(np.zeros((12,) * d), cf.Grid([(-5, 5)] * d, 12))
    solution = solver(cf.AllenCahn(0.1), **options).solve(u0, 0.5)
    assert solution.times[-1] == 0.5
    assert not solution.final.field.to_dense().any()


@pytest.mark.parametrize("scheme", ["rk4", "ab3"])
def test_a_step_that_does_not_divide_the_run(wave, scheme):
    solution = cf.FixedFrameSolver(cf.PDE("-u"), dt=0.3, scheme=scheme).solve(wave, 1)
    assert solution.times.tolist() == [1.0]
    assert solution.history.time[-1] == 1.0
    assert solution.history.dt.max() <= 0.3
    assert solution.final([[np.pi / 2]])[0] == pytest.approx(np.exp(-1), abs=3e-3)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [cf.PerStepSolver, cf.FixedFrameSolver])
def test_ten_runs_in_a_row(solver, bump):
    whole, u = solver(SWING).solve(bump, 1.0).final, bump
    for _ in range(10):
        u = solver(SWING).solve(u, 0.1).final
    assert (u - whole).norm() < 1e-6 * whole.norm()


def test_a_later_start(wave):
    final = cf.solve(cf.PDE("-t*u"), wave, 3.0, t_start=2.0).final
    assert final([[np.pi / 2]])[0] == pytest.approx(np.exp(-2.5), rel=2e-6)


def test_no_time_passes(bump):
    solution = cf.solve(SWING, bump, 0.0)
    np.testing.assert_allclose(solution.final(POINTS), bump(POINTS), atol=1e-12)


def test_a_run_of_no_length_can_be_extended(bump):
    solver = cf.PerStepSolver(cf.PDE("laplace(u)"))
    final = solver.resume(solver.solve(bump, 0.0), 10.0).final
    assert final([[0.5, 0.0]])[0] == pytest.approx(1 / np.sqrt(41 * 81), rel=3e-6)


@pytest.mark.slow
def test_threads_and_repeats_give_the_same_result(backend):
    grid = cf.Grid([(-6, 6)] * 3, (30, 32, 34))
    u0 = cf.FTTField.from_expression("exp(-(x1^2 + x2^2 + x3^2)/2)", grid)
    before = np.random.get_state()[1].copy()  # noqa: NPY002

    def run(speed):
        with cf.backend(backend):
            pde = cf.Advection([f"{speed}*sin(x2)", "x3", "0"])
            return cf.solve(pde, u0, 0.05, tol=1e-4).final.field.to_dense()

    with ThreadPoolExecutor(2) as pool:
        together = list(pool.map(run, [0.3, 0.6]))
    for speed, values in zip([0.3, 0.6], together, strict=True):
        np.testing.assert_array_equal(values, run(speed))
    np.testing.assert_array_equal(np.random.get_state()[1], before)  # noqa: NPY002


def test_trackers_keep_their_own_schedules(wave):
    often, rarely = (cf.CallbackTracker(lambda u, t: u.norm(), every) for every in (None, 0.25))
    cf.FixedFrameSolver(HEAT, dt=0.05).solve(wave, 1.0, trackers=[often, rarely])
    np.testing.assert_allclose(often.times, np.linspace(0, 1, 21))
    np.testing.assert_allclose(rarely.times, np.linspace(0, 1, 5))
    np.testing.assert_allclose(rarely.values, np.sqrt(np.pi) * np.exp(-np.array(rarely.times)))


def test_the_progress_bar_is_quiet_in_a_pipe_and_shows_in_a_terminal(wave, capsys, monkeypatch):
    cf.solve(HEAT, wave, 1.0, progress=True)
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    cf.solve(HEAT, wave, 1.0, progress=True)
    assert "100%" in capsys.readouterr().err


def test_only_a_long_run_on_a_terminal_shows_a_bar_unasked(wave, capsys, monkeypatch):
    def shown(**options):
        cf.solve(HEAT, wave, 1.0, trackers=lambda u, t: time.sleep(0.11 * (t == 1)), **options)
        return "100%" in capsys.readouterr().err

    monkeypatch.setattr(trackers, "_PATIENCE", 0.1)
    assert not shown()
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    assert shown()
    assert not shown(progress=False)
    monkeypatch.setattr(trackers, "_PATIENCE", 1e6)
    assert not shown()


def test_save_every_joins_save_at_and_goes_on_in_a_resumed_run(wave):
    solver = cf.PerStepSolver(HEAT)
    first = solver.solve(wave, 1.45, [1.15, 1.3], t_start=1, save_every=0.1)
    assert first.times.tolist() == [1, 1.1, 1.15, 1.2, 1.3, 1.4, 1.45]
    more = solver.resume(first, 1.7, save_every=0.1)
    assert more.times.tolist() == [*first.times, 1.5, 1.6, 1.7]
    np.testing.assert_allclose(
        [u([np.pi / 2])[0] for u in more.states], np.exp(1 - more.times), 1e-5
    )
    for bad, message in (0, "save_every"), (1e-9, "would keep 1e\\+09 states"):
        with pytest.raises(ValueError, match=message):
            solver.solve(wave, 1.0, save_every=bad)


def press(u, t):
    if t >= 0.25:
        raise KeyboardInterrupt


def test_ctrl_c_stops_a_loop_of_solves_and_carries_the_run(wave):
    with pytest.raises(KeyboardInterrupt) as caught:
        [cf.solve(HEAT, wave, end, save_at=[0.25], trackers=press) for end in (1.0, 2.0)]
    short = caught.value.solution
    assert (short.stop_reason, short.times[-1]) == ("interrupted", 0.25)


def test_ctrl_c_may_return_the_run_with_a_warning(wave):
    options = {"save_at": [0.25], "trackers": press, "on_interrupt": "return"}
    with pytest.warns(cf.AccuracyWarning, match="interrupted at t = 0.25.*t_end = 1"):
        short = cf.solve(HEAT, wave, 1.0, **options)
    assert (short.stop_reason, short.times[-1], short.warnings) == ("interrupted", 0.25, ())
    # These tests make warnings fatal, and that must not lose the work either.
    with pytest.raises(cf.AccuracyWarning) as caught:
        cf.solve(HEAT, wave, 1.0, **options)
    assert caught.value.solution.times[-1] == 0.25


@pytest.mark.parametrize("base", SOLVERS)
def test_a_subclass_that_skips_its_base_is_told(wave, base):
    class Heat(base):
        def __init__(self, nu):
            self.nu = nu

        def rhs(self, u, t):
            return self.nu * u.laplacian()

    with pytest.raises(TypeError, match=r"Heat.__init__ must call super\(\).__init__"):
        Heat(0.1).solve(wave, 1.0)


@pytest.mark.parametrize(
    ("trouble", "reason"),
    [(KeyboardInterrupt, "interrupted"), (StopIteration, "stopped"), (OSError, "failed")],
)
def test_a_broken_run_keeps_its_work_and_resumes(bump, trouble, reason):
    def fail(u, t):
        if t > 0.1:
            raise trouble

    solver, save_at = cf.PerStepSolver(SWING), [0.1, 0.3, 0.5]
    try:
        partial = solver.solve(bump, 0.6, save_at, trackers=fail, on_interrupt="raise")
    except (OSError, KeyboardInterrupt) as error:
        partial = error.solution
    assert partial.stop_reason == reason
    assert partial.times[0] == 0.1 < partial.times[1] <= 0.3
    resumed, whole = solver.resume(partial), solver.solve(bump, 0.6, save_at)
    assert resumed.times.tolist() == [*save_at, 0.6]
    np.testing.assert_allclose(resumed.final(POINTS), whole.final(POINTS), atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(("trouble", "reason"), [(StopIteration, "stopped"), (OSError, "failed")])
@pytest.mark.parametrize(("scheme", "gap"), [("rk4", 1e-8), (None, 1e-6)])
def test_a_right_hand_side_that_fails_later(bump, trouble, reason, scheme, gap):
    # By default the sound run takes long steps, so that the two agree only to tol.
    class Fragile(cf.PerStepSolver):
        def rhs(self, u, t):
            if t > 0.3:
                raise trouble
            return SWING.rhs(u, t)

    class Sound(cf.PerStepSolver):
        def rhs(self, u, t):
            return SWING.rhs(u, t)

    try:
        partial = Fragile(scheme=scheme).solve(bump, 0.6, save_at=[0.1, 0.5])
    except OSError as error:
        partial = error.solution
    assert partial.stop_reason == reason
    assert partial.times[0] == 0.1 < partial.times[1] <= 0.3
    sound = Sound(scheme=scheme)
    resumed, whole = sound.resume(partial), sound.solve(bump, 0.6, save_at=[0.1, 0.5])
    assert resumed.times.tolist() == [0.1, 0.5, 0.6]
    np.testing.assert_allclose(resumed.final(POINTS), whole.final(POINTS), atol=gap)


def test_a_finished_run_can_be_extended(wave):
    solver = cf.PerStepSolver(HEAT)
    longer = solver.resume(solver.solve(wave, 1.0), 2.0)
    assert longer.times.tolist() == [1.0, 2.0]
    assert longer.final([[np.pi / 2]])[0] == pytest.approx(np.exp(-2), rel=1e-6)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda u: cf.solve(HEAT, u, -1.0), ValueError, "t_end"),
        (lambda u: cf.solve(HEAT, u, np.nan), ValueError, "t_end"),
        (lambda u: cf.solve(HEAT, u, 1.0, save_at=[2.0]), ValueError, "save_at"),
        (lambda u: cf.solve(HEAT, u, 1.0, tol=0), ValueError, "tol"),
        (lambda u: cf.solve(HEAT, u, 1.0, dt=-0.1), ValueError, "dt"),
        (lambda u: cf.solve("laplace(u)", u, 1.0), TypeError, "PDE"),
        (lambda u: cf.solve(HEAT, u.to_dense(), 1.0), TypeError, "u0"),
        (lambda u: cf.PerStepSolver().solve(u, 1.0), TypeError, "rhs"),
        (lambda u: cf.solve(HEAT, u, 1.0).at(0.5), ValueError, "saved"),
    ],
)
def test_bad_arguments(wave, call, error, message):
    with pytest.raises(error, match=message):
        call(wave)


def test_a_grid_that_the_solver_chose_is_not_blamed_for_its_tol(tmp_path):
    spring = cf.FokkerPlanck(["x2", "-x1 - x2/2 + x1*x2/3"], 0.1)
    u0 = cf.RidgeTensor.gaussian([1.0, 0.0], [[0.3, 0.25], [0.25, 0.25]])
    solution = cf.solve(spring, u0, 1.0, tol=1e-2)
    cf.save(tmp_path / "run.h5", solution)
    for u in solution.final, cf.load(tmp_path / "run.h5").final:
        assert u.marginal(0).integrate() == pytest.approx(1, abs=1e-4)
    # The same values on a grid that a user gave are judged as they are.
    with pytest.warns(cf.AccuracyWarning, match="does not resolve"):
        cf.RidgeTensor(cf.FTTField(u.field.cores, u.grid), u.gamma, u.shift).marginal(0)
