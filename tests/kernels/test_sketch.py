import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import coordflow as cf
from coordflow.kernels import backends
from coordflow.kernels import cores as train
from coordflow.kernels.sketch import estimate_norm, round_sum
from coordflow.kernels.terms import Applied, OperatorCore, Train, diagonal
from tests.kernels import trains
from tests.kernels.trains import SHAPES, dense, distance, random_cores, seeded, seeds

# Large enough that a sum of many terms is sketched rather than formed.
LARGE = [(170, 161), (31, 24, 27), (12, 15, 9, 14)]


def many_terms(shape, decay, seed=0, count=24):
    cores = [random_cores(shape, 5, seed + j, 0.5) for j in range(count)]
    terms = [(decay**j, Train(c)) for j, c in enumerate(cores)]
    return terms, sum(decay**j * dense(c) for j, c in enumerate(cores))


def random_operator(shape, seed):
    """Structured cores of rank two, with a varying coefficient on the identity and on a matrix."""
    rng, bonds = np.random.default_rng(seed), [1, *[2] * (len(shape) - 1), 1]
    return [
        OperatorCore(rng.standard_normal((n, 2, r, s)), (None, rng.standard_normal((n, n))))
        for r, n, s in zip(bonds, shape, bonds[1:])
    ]


def applied(operator, values):
    states = [values]
    for k, (table, (_, matrix)) in enumerate(operator):
        states = [
            sum(
                trains.along(np.diag(table[:, 0, a, b]) + table[:, 1, a, b, None] * matrix, v, k)
                for a, v in enumerate(states)
            )
            for b in range(table.shape[3])
        ]
    return states[0]


@pytest.mark.parametrize("shape", SHAPES + LARGE)
@pytest.mark.parametrize("tol", [1e-2, 1e-6, 1e-11])
def test_a_sum_finds_its_own_rank(backend, shape, tol):
    terms, truth = many_terms(shape, 0.15)
    result = backends.combine(terms, tol)
    assert distance(dense(result.cores), truth) <= tol
    assert (train.ranks(result.cores)[1:-1] <= trains.needed_ranks(truth, 0.8 * tol)).all()


@pytest.mark.parametrize("shape", SHAPES + LARGE)
def test_operators_and_products_nest(backend, shape):
    u, w = random_cores(shape, 5, 1, 0.1), random_cores(shape, 4, 2, 0.1)
    first, second = random_operator(shape, 3), random_operator(shape, 4)
    product = Applied(diagonal(w), Applied(first, Train(u)))
    terms = [(0.5, Applied(second, product)), (-2.0, product), (3.0, Train(u))]
    inner = dense(w) * applied(first, dense(u))
    truth = 0.5 * applied(second, inner) - 2 * inner + 3 * dense(u)
    assert distance(dense(backends.combine(terms, 1e-4).cores), truth) <= 1e-4
    assert distance(dense(backends.combine(terms, 1e-4, tight=False).cores), truth) <= 1e-4
    assert distance(dense(product.form()), inner) < 1e-13


@seeded
@given(st.sampled_from(LARGE), seeds, st.floats(0.6, 1.0), st.floats(-3, -0.5))
def test_the_bound_holds_on_slowly_decaying_spectra(shape, seed, decay, digits):
    terms, truth = many_terms(shape, decay, seed)
    result = round_sum(terms, 10**digits, seed=seed % 1000)
    assert distance(dense(result.cores), truth) <= 1.05 * 10**digits


@seeded
@given(st.sampled_from(LARGE), seeds, st.floats(-9, -2))
def test_the_bound_is_relative_to_a_sum_that_nearly_cancels(shape, seed, digits):
    large, _ = many_terms(shape, 1.0, seed, 6)
    small, truth = many_terms(shape, 0.2, seed + 100, 8)
    terms = [*large, *((10**digits * f, t) for f, t in small), *((-f, t) for f, t in large)]
    assert distance(dense(round_sum(terms, 1e-3).cores), 10**digits * truth) <= 1.05e-3
    assert 0.4 < estimate_norm(terms) / (10**digits * np.linalg.norm(truth)) < 2.5


@pytest.mark.parametrize("shape", LARGE)
def test_a_sum_that_cancels_exactly_is_roundoff(backend, shape):
    terms, truth = many_terms(shape, 1.0, count=6)
    result = backends.combine([*terms, *((-f, t) for f, t in terms)], 1e-8)
    assert np.linalg.norm(dense(result.cores)) < 1e-13 * np.linalg.norm(truth)


@pytest.mark.parametrize("scale", [1e-120, 1e20, 1e120])
def test_a_sum_does_not_depend_on_the_scale(scale):
    terms, truth = many_terms((40, 45, 41), 0.5)
    result = round_sum([(scale * f, t) for f, t in terms], 1e-3)
    assert distance(dense(result.cores) / scale, truth) <= 1e-3


@pytest.mark.parametrize("guess", [1, 200])
def test_a_wrong_guess_does_not_change_the_accuracy(guess):
    terms, truth = many_terms(LARGE[2], 0.4)
    result = round_sum(terms, 1e-4, guess=(1, guess, guess, guess, 1))
    assert distance(dense(result.cores), truth) <= 1e-4


def test_a_capped_sum_is_near_the_best_and_reports_its_error(backend):
    terms, truth = many_terms(LARGE[1], 0.5)
    result = backends.combine(terms, 1e-10, 6)
    error = np.linalg.norm(dense(result.cores) - truth)
    assert train.ranks(result.cores) == (1, 6, 6, 1)
    assert error < 1.1 * np.linalg.norm(np.concatenate([s[6:] for s in trains.spectra(truth)]))
    assert result.error == pytest.approx(error, rel=0.3)


def test_a_sum_in_twenty_dimensions_keeps_a_faint_term():
    shape = (6, 7) * 10
    a, b = random_cores(shape, 3), random_cores(shape, 3, 1)
    faint = 1e-5 * train.norm(a) / train.norm(b)
    result = round_sum([*[(0.05, Train(a))] * 20, (faint, Train(b))], 1e-7)
    gap = train.add([result.cores, train.scale(a, -1.0), train.scale(b, -faint)])
    assert train.norm(gap) <= 1e-7 * train.norm(a)
    assert max(train.ranks(result.cores)) == 6


def test_a_sum_is_not_formed_and_repeats_exactly(monkeypatch):
    cores = random_cores((20, 21, 22, 23), 8)
    terms = [(1.0, Train(cores))] * 100
    # The formed middle core would take 100 MB.
    monkeypatch.setattr(cf.limits, "memory", 2**24)
    first, second = round_sum(terms, 1e-10), round_sum(terms, 1e-10)
    assert distance(dense(first.cores), 100 * dense(cores)) < 1e-12
    assert all(map(np.array_equal, first.cores, second.cores))


def test_the_rank_limit_stops_a_sum(monkeypatch):
    monkeypatch.setattr(cf.limits, "rank", 10)
    with pytest.raises(cf.CoordflowError, match="rank above the limit of 10"):
        round_sum(many_terms(LARGE[2], 1.0)[0], 1e-8)
