"""Compare `error_estimate` with the true L² error, on the catalogue's problems that have one."""

import statistics
from collections.abc import Iterator

from benchmarks.default_path import solve
from coordflow.problems import get, names

TOLERANCES = 1e-3, 1e-5


def ratios() -> Iterator[float]:
    """Each run's estimate over its true error. The runs are printed as they end."""
    for problem in map(get, names()):
        if problem.model is None or not problem.has_exact:
            continue
        for tol in TOLERANCES:
            solution = solve(problem, tol)
            error, estimate = problem.l2_error(solution.final), solution.error_estimate
            line = f"{problem.name:20} tol {tol:.0e}  error {error:.1e}  estimate {estimate:.1e}"
            print(line, flush=True)
            yield estimate / error


if __name__ == "__main__":
    found = list(ratios())
    print(
        f"{len(found)} runs: the estimate is {statistics.median(found):.2g} times the error in the "
        f"median, and between {min(found):.2g} and {max(found):.2g} times"
    )
