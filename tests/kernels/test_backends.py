import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import coordflow as cf
from coordflow.kernels import backends, ttpy_bridge
from coordflow.kernels.threads import single_thread
from tests.kernels.trains import dense, random_cores

GRID = cf.Grid([(0, 1), (-1, 2), (3, 5)], (4, 5, 6), periodic=True)
VALUES = dense(random_cores(GRID.shape, 3))
FIELD = cf.FTTField(random_cores(GRID.shape, 3), GRID)
WORK = {
    "tt_svd": lambda: cf.FTTField.from_dense(VALUES, GRID),
    "round": lambda: (FIELD + FIELD).round(),
    "dot": lambda: FIELD.dot(FIELD),
    "__mul__": lambda: FIELD * FIELD,
    "__add__": lambda: cf.FTTField.sum([FIELD, FIELD]),
    "matvec": lambda: cf.TTOperator.laplacian(GRID) @ FIELD,
}


@pytest.fixture
def calls(monkeypatch):
    """How often each of ttpy's routines runs."""
    tt, counts = ttpy_bridge.ttpy(), Counter()

    def watch(owner, name, label=None):
        original = getattr(owner, name)

        def counted(*args, **options):
            counts[label(args) if label else name] += 1
            return original(*args, **options)

        monkeypatch.setattr(owner, name, counted)

    for name in "round", "__mul__", "__add__":
        watch(tt.vector, name)
    watch(tt.vector, "__init__", lambda args: "tt_svd" if len(args) > 2 else "empty")
    watch(tt, "dot")
    watch(tt, "matvec")
    return counts


@pytest.mark.ttpy
@pytest.mark.parametrize("routine", WORK)
def test_ttpy_does_the_work_only_when_asked(calls, routine, monkeypatch):
    WORK[routine]()
    assert not calls
    for name in "tt_svd", "round_cores", "round_sum":
        monkeypatch.setattr(backends, name, None)
    with cf.backend("ttpy"):
        WORK[routine]()
    assert calls[routine]


@pytest.mark.ttpy
def test_the_choice_ends_with_its_block_and_stays_in_its_thread(calls):
    with pytest.raises(KeyError), cf.backend("ttpy"):
        with ThreadPoolExecutor(1) as pool:
            pool.submit(WORK["dot"]).result()
        with cf.backend("numpy"):
            WORK["dot"]()
        raise KeyError
    WORK["dot"]()
    assert not calls


def test_threads_give_the_results_of_one_after_the_other(backend):
    def work(seed):
        with cf.backend(backend):
            u = cf.FTTField(random_cores(GRID.shape, 4, seed), GRID)
            for _ in range(15):
                u = (u + 1e-4 * (cf.TTOperator.laplacian(GRID) @ u) - 1e-3 * u * u).round(1e-3)
            return u.to_dense()

    with ThreadPoolExecutor(3) as pool:
        for seed, result in enumerate(list(pool.map(work, range(3)))):
            np.testing.assert_allclose(result, work(seed), atol=1e-12)


def test_missing_ttpy_gives_the_command(monkeypatch):
    monkeypatch.setattr(ttpy_bridge, "_module", None)
    monkeypatch.setitem(sys.modules, "tt", None)
    with pytest.raises(ImportError, match="make ttpy"), cf.backend("ttpy"):
        pass


def test_an_unknown_back_end_is_refused():
    with pytest.raises(ValueError, match="'numpy' or 'ttpy'"), cf.backend("torch"):
        pass


def blas_threads():
    """The threads of the BLAS libraries that NumPy and SciPy loaded. ttpy may add its own."""
    with single_thread:
        known = {library.filepath for library in single_thread._blas.lib_controllers}
    return {i["num_threads"] for i in threadpool_info() if i["filepath"] in known}


@pytest.fixture
def two_threads():
    with threadpool_limits(2, "blas"):
        if blas_threads() != {2}:
            pytest.skip("this BLAS cannot use two threads")
        yield


def test_the_blas_in_numpys_wheel_is_found():
    if "openblas" not in np.show_config("dicts")["Build Dependencies"]["blas"]["name"]:
        pytest.skip("this NumPy does not use OpenBLAS")
    with single_thread:
        assert blas_threads() == {1}


def test_blas_is_limited_during_the_work_and_restored_after_an_error(two_threads):
    seen = set()

    def f(x):
        seen.update(blas_threads())
        raise KeyError

    with pytest.raises(KeyError):
        cf.FTTField.from_function(f, GRID)
    assert seen == {1}
    assert blas_threads() == {2}


@pytest.mark.parametrize("first", ["main", "worker"])
def test_blas_is_restored_when_threads_overlap(two_threads, first):
    with ThreadPoolExecutor(1) as pool:
        runners = [lambda call: call(), lambda call: pool.submit(call).result()]
        runners = runners if first == "main" else runners[::-1]
        for run in runners:
            run(single_thread.__enter__)
        for run in runners:
            run(single_thread.__exit__)
        assert blas_threads() == {2}
