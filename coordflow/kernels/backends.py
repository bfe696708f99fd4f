"""The one interface through which tensors are decomposed, combined and contracted."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

from coordflow.kernels import cores as train
from coordflow.kernels.linalg import Array
from coordflow.kernels.rounding import RankCap, Rounded, round_cores, tt_svd
from coordflow.kernels.sketch import round_sum
from coordflow.kernels.terms import Sum, Train
from coordflow.kernels.threads import single_thread
from coordflow.kernels.ttpy_bridge import TtpyBackend, ttpy

_active: ContextVar[str] = ContextVar("coordflow_backend", default="numpy")


@contextmanager
def backend(name: str) -> Iterator[None]:
    """Run the enclosed code on the ``"numpy"`` (default) or the ``"ttpy"`` back end.

    The choice holds for the current thread only.
    """
    if name not in ("numpy", "ttpy"):
        raise ValueError(f"unknown back end {name!r}; choose 'numpy' or 'ttpy'")
    if name == "ttpy":
        ttpy()
    token = _active.set(name)
    try:
        yield
    finally:
        _active.reset(token)


def _in_ttpy(ndim: int) -> bool:
    return _active.get() == "ttpy" and TtpyBackend.handles(ndim)


def decompose(values: Array, tol: float, max_rank: RankCap = None) -> Rounded:
    """TT-SVD of a dense array."""
    if _in_ttpy(values.ndim):
        return TtpyBackend.decompose(values, tol, max_rank)
    with single_thread:
        return tt_svd(values, tol, max_rank)


def dot(first: Sequence[Array], second: Sequence[Array]) -> float:
    """The unweighted inner product."""
    with single_thread:
        return (TtpyBackend.dot if _in_ttpy(len(first)) else train.dot)(first, second)


def combine(
    terms: Sum,
    tol: float,
    max_rank: RankCap = None,
    atol: float = 0.0,
    *,
    guess: Sequence[int] | None = None,
    tight: bool = True,
    seed: int = 0,
) -> Rounded:
    """A linear combination of terms, rounded. The arguments are those of `round_sum`."""
    factor, first = terms[0]
    with single_thread:
        if _in_ttpy(len(first.shape)):
            return TtpyBackend.combine(terms, tol, max_rank, atol)
        if len(terms) == 1 and isinstance(first, Train) and tight:
            return round_cores(train.scale(first.cores, factor), tol, max_rank, atol)
        return round_sum(terms, tol, max_rank, atol, guess=guess, tight=tight, seed=seed)
