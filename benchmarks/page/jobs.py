"""The benchmarks on the page, in the order of its tables."""

from typing import NamedTuple

from benchmarks.crossover.stored import CONTESTS, LONG_CHAINS


class Job(NamedTuple):
    #: The table that shows it.
    table: str
    module: str
    test: str
    #: The seconds after which a solver is stopped.
    cap: float = 200
    size: str = "full"


def _each(table: str, module: str, test: str, cases: str, cap: float = 200) -> list[Job]:
    return [Job(table, module, f"{test}[{case}]", cap) for case in cases.split()]


JOBS = [
    *(Job("crossover", "crossover", f"test_crossover[{each.key}]", 60) for each in CONTESTS),
    *(Job("chain", "crossover", f"test_compressed[{each.key}]") for each in LONG_CHAINS),
    *_each("dense", "solvers", "test_dense", "E4 E6"),
    *_each("dense", "stiff", "test_dense_rival", "noisy-duffing dumbbell allen-cahn-3d"),
    Job("dense", "stiff", "test_dense_rival[lorenz-63]", 100),
    Job("dense", "stiff", "test_everyday_median", size="quick"),
    *_each("paths", "dimensions", "test_paths", "oscillators-4d oscillators-12d turned-chain-8d"),
    *_each("paths", "dimensions", "test_paths", "lorenz-96-6d lorenz-96-20d coupled-ou-20d"),
    Job("paths", "walls", "test_race[10d]"),
    *_each("packages", "fpcross", "test_fpcross", "ou-3d ou-5d dumbbell"),
    Job("packages", "walls", "test_py_pde"),
    Job("packages", "kernels", "test_round_sum[20-5]"),
    Job("packages", "kernels", "test_round_one"),
    Job("packages", "kernels", "test_tt_svd"),
    *_each("frames", "stiff", "test_better_fixed_frame", "E4 E7"),
]
