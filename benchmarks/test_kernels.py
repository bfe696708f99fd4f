"""Rounding and TT-SVD against ttpy and teneva, and the kernels against the matrix product."""

import functools
import operator
from itertools import pairwise

import numpy as np
import pytest
import teneva

import coordflow as cf
from benchmarks.rows import Row, Side, speedup
from benchmarks.timing import fastest, own, sized
from coordflow.problems import get

TOL = 1e-6
POINTS = sized(24, 200, 200)
TERMS = 8
SECTION = "Kernels"


def random_cores(d, rank, rng):
    ranks = [1, *[rank] * (d - 1), 1]
    return [rng.standard_normal((r, POINTS, s)) / np.sqrt(POINTS * s) for r, s in pairwise(ranks)]


def related_terms(d, rank, count):
    """Trains of this rank whose sum rounds to the same rank, as the terms of a time step do.

    They have their own first cores, and share the others up to noise that lies below `TOL`.
    """
    rng = np.random.default_rng(0)
    shared = random_cores(d, rank, rng)[1:]
    shared = [core * np.geomspace(1, 1e-2, rank)[:, None, None] for core in shared]
    terms = []
    for _ in range(count):
        first, *noise = random_cores(d, rank, rng)
        terms.append([first, *(core + 1e-9 * extra for core, extra in zip(shared, noise))])
    return terms


def unit_grid(d):
    """Equal weights, so that the weighted norm is the peers' plain one up to a factor."""
    return cf.Grid([(0, POINTS)] * d, POINTS, periodic=True)


def entries(cores):
    """The same 1,000 random entries of any train, computed without the libraries under test."""
    indices = np.random.default_rng(1).integers(POINTS, size=(len(cores), 1000))
    matrices = (core[:, index].transpose(1, 0, 2) for core, index in zip(cores, indices))
    return functools.reduce(operator.matmul, matrices).ravel()


def inner_product(first, second):
    bond = np.ones((1, 1))
    for a, b in zip(first, second):
        bond = np.einsum("rs,rnp,snq->pq", bond, a, b, optimize=["einsum_path", (0, 1), (0, 1)])
    return bond.item()


def distance(values, exact):
    return float(np.linalg.norm(values - exact) / np.linalg.norm(exact))


def checked(name, timing, terms, rank):
    """A rounded sum must be accurate, and must have been rounded."""
    result = timing.result
    cores = type(result).to_list(result) if name.startswith("ttpy") else result
    cores = cores.cores if isinstance(cores, cf.FTTField) else cores
    error = distance(entries(cores), sum(map(entries, terms)))
    assert error <= 3 * TOL, name
    assert max(core.shape[2] for core in cores) <= rank, name
    return Side(name, timing.seconds, error)


def faster(sides):
    return min(sides, key=lambda side: side.seconds)


@pytest.mark.parametrize("d", [3, 5])
@pytest.mark.parametrize("rank", sized([4], [20], [20, 40]))
def test_round_sum(benchmark, report, tt, d, rank):
    terms, grid = related_terms(d, rank, TERMS), unit_grid(d)
    fields = [cf.FTTField(cores, grid) for cores in terms]
    vectors = [tt.vector.from_list(cores) for cores in terms]
    # Forming the whole sum before rounding it takes both peers several times as long.
    jobs = {
        "ttpy, term by term": lambda: functools.reduce(lambda a, b: (a + b).round(TOL), vectors),
        "teneva, term by term": lambda: teneva.add_many(terms, TOL, trunc_freq=1),
    }
    peers = [checked(name, fastest(job), terms, rank) for name, job in jobs.items()]
    timing = own(benchmark, lambda: cf.FTTField.sum(fields, tol=TOL))
    ours, work = checked("coordflow", timing, terms, rank), f"sum of 8, d = {d}, rank {rank}"
    report(speedup(SECTION, work, ours, faster(peers), 1))


def test_round_one(benchmark, report, tt):
    d, rank = 5, sized(4, 20, 20)
    terms, grid = related_terms(d, rank, 2), unit_grid(d)
    cores = teneva.add(*terms)
    vector = tt.vector.from_list(cores)
    jobs = {"ttpy": lambda: vector.round(TOL), "teneva": lambda: teneva.truncate(cores, TOL)}
    peers = [checked(name, fastest(job), terms, rank) for name, job in jobs.items()]
    # A new field each round, since a field remembers its orthogonal form.
    timing = own(benchmark, lambda: cf.FTTField(cores, grid).round(TOL))
    ours = checked("coordflow", timing, terms, rank)
    work = f"one tensor, d = {d}, rank {2 * rank} to {rank}"
    report(speedup(SECTION, work, ours, faster(peers), 1))


def test_tt_svd(benchmark, report, tt):
    problem = get("E2")
    grid = problem.grid(sized(48, 200, 200))
    nodes = np.meshgrid(*(axis.nodes for axis in grid.axes), indexing="ij")
    values = problem.function(np.stack(nodes, axis=-1).reshape(-1, 3)).reshape(grid.shape)

    def side(name, timing, dense):
        error = distance(dense(timing.result), values)
        assert error <= 3 * TOL, name
        return Side(name, timing.seconds, error)

    # teneva's tolerance is absolute, and holds for each bond.
    allowed = TOL * np.linalg.norm(values) / np.sqrt(2)
    peers = [
        side("ttpy", fastest(lambda: tt.vector(values, TOL)), tt.vector.full),
        side("teneva", fastest(lambda: teneva.svd(values, allowed)), teneva.full),
    ]
    timing = own(benchmark, lambda: cf.FTTField.from_dense(values, grid, tol=TOL))
    ours = side("coordflow", timing, cf.FTTField.to_dense)
    report(speedup(SECTION, "TT-SVD of E2", ours, faster(peers), 1))


@pytest.mark.parametrize("kernel", ["dot", "sum"])
@pytest.mark.parametrize("rank", sized([4], [20, 40], [20, 40]))
def test_matrix_product_share(benchmark, report, kernel, rank):
    """Only the matrix products that the result needs count: no oversampling, QR or SVD."""
    d, size = 5, sized(100, 1500, 1500)
    terms = related_terms(d, rank, TERMS)
    fields = [cf.FTTField(cores, unit_grid(d)) for cores in terms]
    # One interior core times a square matrix, for all such cores.
    sweep = (d - 2) * 2 * POINTS * rank**3
    if kernel == "dot":
        timing = own(benchmark, lambda: fields[0].dot(fields[1]))
        error = abs(timing.result / inner_product(*terms[:2]) - 1)
        assert error <= 1e-9
        ours, work, flops = Side("coordflow", timing.seconds, error), "inner product", 2 * sweep
    else:
        timing = own(benchmark, lambda: cf.FTTField.sum(fields, tol=TOL))
        # Each term takes two sweeps to sketch and three to project.
        ours, work, flops = checked("coordflow", timing, terms, rank), "sum of 8", 5 * TERMS * sweep
    matrix = np.random.default_rng(2).standard_normal((2, size, size))
    seconds = fastest(lambda: matrix[0] @ matrix[1]).seconds
    peak = 2 * size**3 / seconds
    baseline = Side(f"{size} × {size} product, {peak / 1e9:.0f} Gflop/s", seconds, None)
    share, section = 100 * flops / ours.seconds / peak, "Share of the matrix product's speed"
    report(Row(section, f"{work}, d = {d}, rank {rank}", ours, baseline, share, "%"))
