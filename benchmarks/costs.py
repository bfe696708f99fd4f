"""Time everyday jobs whose cost could get out of hand, and check each against a reference."""

import resource
import sys
import time
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.integrate import quad, solve_ivp
from scipy.linalg import expm, solve_continuous_lyapunov
from threadpoolctl import threadpool_limits

import coordflow as cf
from coordflow.problems import get
from coordflow.problems.arrays import Array

#: A job does the work, and returns what computes its error afterwards.
Job = Callable[[], Callable[[], float]]
gaussian = cf.RidgeTensor.gaussian


def _linear(slope: Array, diffusion: float, times: Array, tol: float) -> Callable[[], float]:
    d, pde = len(slope), cf.FokkerPlanck(slope, diffusion)
    solution = cf.solve(pde, gaussian(np.ones(d), 0.3), times[-1], tol, times)

    def error() -> float:
        middle = len(times) // 2
        passage, u = expm(times[middle] * slope), solution.states[middle]
        rest = solve_continuous_lyapunov(slope, -2 * diffusion * np.eye(d))
        exact = rest + passage @ (0.3 * np.eye(d) - rest) @ passage.T
        return max(abs(u.mean() - passage.sum(axis=1)).max(), abs(u.covariance() - exact).max())

    return error


def chain(d: int) -> Callable[[], float]:
    slope = 0.7 * np.eye(d, k=1) + 0.5 * np.eye(d, k=-1) - 2 * np.eye(d)
    return _linear(slope, 0.5, np.ones(1), 1e-4)


def saves(count: int) -> Callable[[], float]:
    return _linear(np.array([[0, 1], [-1, -0.5]]), 0.1, np.linspace(0, 10, count + 1)[1:], 1e-6)


def inertia(t_end: float) -> Callable[[], float]:
    """Its error is that of the third axis, which is a linear process of its own."""
    pde = cf.FokkerPlanck(["x2", "x1 - x1**3 - x2/2 + x3/2", "-x3"], [0, 0.3, 0.3])
    final = cf.solve(pde, gaussian([1, 0, 0], 0.1), t_end, 1e-3).final
    return lambda: abs(final.covariance()[2, 2] - 0.3 + 0.2 * np.exp(-2 * t_end))


def pulled(frozen: bool) -> Callable[[], float]:
    """Six wells that are pulled towards their mean. By symmetry that stays at zero."""
    wells = get("well-chain", d=6).pde

    class Pulled(cf.PerStepSolver):
        conserves_mass = True

        def rhs(self, u: cf.RidgeTensor, t: float) -> cf.RidgeTensor:
            means = enumerate(np.zeros(6) if frozen else u.mean(), 1)
            return wells.rhs(u, t) - u.divergence([f"({m} - x{k})/2" for k, m in means])

    final = Pulled(tol=1e-2).solve(gaussian(np.zeros(6), 0.16), 1.0).final
    return lambda: abs(final.mean()).max()


def pendulums(variance: float) -> Callable[[], float]:
    """The flow keeps the height of the peak."""
    pde = cf.Advection(["x2", "-sin(x1)", "x4", "-sin(x3)"])
    final = cf.solve(pde, gaussian([1, 0, 1, 0], variance), 1.0, 1e-2).final
    peak = solve_ivp(lambda t, x: [x[1], -np.sin(x[0])], (0, 1), [1, 0], rtol=1e-12, atol=1e-12)
    return lambda: abs(final([np.tile(peak.y[:, -1], 2)])[0] * (2 * np.pi * variance) ** 2 - 1)


def narrow_well() -> Callable[[], float]:
    pde = cf.FokkerPlanck(["-x1 - 350*(x1 - 5)*exp(-(x1 - 5)**2/0.08)"], 0.5)
    rest = cf.stationary(pde, gaussian([0], 0.5))

    def moment(power: int) -> float:
        def weighted(x: float) -> float:
            return x**power * np.exp(-(x**2) + 28 * np.exp(-((x - 5) ** 2) / 0.08))

        return quad(weighted, -8, 8, points=[0, 4.5, 5, 5.5], epsrel=1e-10, limit=200)[0]

    return lambda: abs(rest.mean()[0] - moment(1) / moment(0))


def thin_layer() -> Callable[[], float]:
    grid = cf.Grid([(7, 20)], 96, walls={0: (None, "absorbing")})
    u0 = cf.FTTField.from_expression("exp(-(x1 - 10)**2/0.18)", grid, 1e-10)
    mean = cf.mean_exit_time(cf.FokkerPlanck(["(30 - x1)/0.02"], 0.0625), u0 / u0.integrate())
    return lambda: abs(mean / 0.0138606 - 1)


def twenty_solves() -> Callable[[], float]:
    """Its error is the distance from one stricter solve."""
    pde, u0 = cf.FokkerPlanck(["x2", "x1 - x1**3 - x2/2"], [0.05, 0.3]), gaussian([1, 0], 0.2)
    u = u0
    for _ in range(20):
        u = cf.solve(pde, u, 0.1, 1e-4).final
    return lambda: abs(u.covariance() - cf.solve(pde, u0, 2.0, 1e-7).final.covariance()).max()


#: Each with the error that it may have.
JOBS: dict[str, tuple[Job, float]] = {
    **{f"linear chain, d = {d}": (partial(chain, d), 1e-4) for d in (30, 100, 300)},
    **{f"linear 2D, {n} saved times": (partial(saves, n), 1e-6) for n in (2, 2000)},
    **{f"3D with inertia, to {t}": (partial(inertia, t), 1e-3) for t in (3, 30, 300)},
    "6D with its mean frozen": (partial(pulled, True), 1e-2),
    "6D with u.mean()": (partial(pulled, False), 1e-2),
    **{f"4D advection, variance {v:g}": (partial(pendulums, v), 3e-2) for v in (1e-2, 1e-8)},
    "1D narrow well, stationary": (narrow_well, 1e-5),
    "1D thin layer, exit time": (thin_layer, 1e-5),
    "twenty short 2D solves": (twenty_solves, 1e-3),
}


def measure(name: str) -> tuple[float, float]:
    """The seconds and the error of a job. One that is wrong raises."""
    job, allowed = JOBS[name]
    with threadpool_limits(1):
        began = time.perf_counter()
        error = job()
        seconds, found = time.perf_counter() - began, float(error())
    if not found <= allowed:
        raise AssertionError(f"{name} is off by {found:.1e}")
    return seconds, found


if __name__ == "__main__":
    for name in (name for name in JOBS if all(word in name for word in sys.argv[1:])):
        print("{:32} {:6.2f} s, error {:.0e}".format(name, *measure(name)), flush=True)
    print(f"peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GB")
