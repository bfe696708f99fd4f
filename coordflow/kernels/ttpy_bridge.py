"""The ttpy back end, and conversion to and from its classes.

Only what both ttpy 1.2 and 2.0 offer is used. Its Fortran buffers are global to the process, so
every call holds one lock.
"""

from __future__ import annotations

import importlib
import math
import threading
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from coordflow.errors import NotFiniteError, require_memory
from coordflow.kernels import cores as train
from coordflow.kernels.cores import Cores
from coordflow.kernels.linalg import Array, length
from coordflow.kernels.rounding import ROUNDOFF, RankCap, Rounded, round_cores
from coordflow.kernels.terms import Sum, Term, Train

_LOCK = threading.RLock()
_module: Any = None


def ttpy() -> Any:
    """The ``tt`` module."""
    global _module
    with _LOCK:
        if _module is None:
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")
                    _module = importlib.import_module("tt")
            except ImportError as error:
                raise ImportError(
                    "ttpy is not installed. Run `make ttpy` in a coordflow checkout; "
                    "it needs gfortran and Python 3.11."
                ) from error
    return _module


def is_ttpy(value: object, kind: str) -> bool:
    """Whether `value` is a ``tt.vector`` or ``tt.matrix`` (`kind`), without importing ttpy."""
    if not any(cls.__module__.partition(".")[0] == "tt" for cls in type(value).__mro__):
        return False
    return isinstance(value, getattr(ttpy(), kind))


def to_ttpy(cores: Sequence[Array], kind: str = "vector") -> Any:
    """A ``tt.vector`` or ``tt.matrix`` with copies of these cores."""
    with _LOCK:
        # ttpy 2 keeps the arrays that it is given.
        return getattr(ttpy(), kind).from_list([np.array(core) for core in cores])


def from_ttpy(tensor: Any) -> Cores:
    """Copies of the cores of a ``tt.vector`` or ``tt.matrix``."""
    with _LOCK:
        return [np.array(core, order="C") for core in type(tensor).to_list(tensor)]


def _formed(term: Term, tol: float) -> Any:
    if isinstance(term, Train):
        return to_ttpy(term.cores)
    inner = _formed(term.inner, tol)
    if not isinstance(term.inner, Train):
        inner = _round(inner, tol)
    own, bonds = (1, *(core.coefficients.shape[3] for core in term.operator)), inner.r.tolist()
    sizes = (own[k] * bonds[k] * n * own[k + 1] * bonds[k + 1] for k, n in enumerate(term.shape))
    require_memory(sum(sizes), "the product that ttpy forms")
    if all(len(core.actions) == 1 and core.actions[0] is None for core in term.operator):
        factor = [
            np.broadcast_to(core.coefficients[:, 0], (n, *core.coefficients.shape[2:]))
            for core, n in zip(term.operator, term.shape, strict=True)
        ]
        return to_ttpy([core.transpose(1, 0, 2) for core in factor]) * inner
    dense = [core.dense(n) for core, n in zip(term.operator, term.shape, strict=True)]
    return ttpy().matvec(to_ttpy(dense, "matrix"), inner)


def _require_finite(cores: Cores) -> Cores:
    """Given NaN or inf to round, ttpy's Fortran code would end the whole process."""
    if not all(math.isfinite(length(core)) for core in cores):
        raise NotFiniteError("a tensor operation overflows float64. Rescale the problem.")
    return cores


def _round(tensor: Any, tol: float) -> Any:
    # ttpy divides by the norm, so it would turn the zero tensor into NaN.
    cores = from_ttpy(tensor)
    _require_finite(cores)
    if not all(core.any() for core in cores):
        return to_ttpy(train.constant(0.0, [core.shape[1] for core in cores]))
    # It also squares the norm, which overflows in a long train and then nothing is truncated.
    exponent = 0
    if sum(abs(math.log2(length(core))) for core in cores) > 300:
        cores, exponent = train.orthogonalize_left(cores)
        tensor = to_ttpy(_require_finite(cores))
    rounded = from_ttpy(tensor.round(max(tol, ROUNDOFF)))
    # Terms that cancel exactly leave a zero norm too.
    finite = all(np.isfinite(core).all() for core in rounded)
    return to_ttpy(train.spread_exponent(rounded if finite else cores, exponent))


def _finish(cores: Cores, tol: float, max_rank: RankCap, norm: float) -> Rounded:
    """ttpy does not say what it discarded, so its tolerance stands in for the error."""
    if max_rank is None:
        return Rounded(cores, 0.5 * tol * norm, norm)
    return round_cores(cores, 0.0, max_rank)


class TtpyBackend:
    """Forms every product and sum in ttpy, then rounds it there."""

    # ttpy's Fortran code has fixed-size tables of dimensions, and no case for a single core.
    @staticmethod
    def handles(ndim: int) -> bool:
        return 2 <= ndim <= 1024

    @staticmethod
    def decompose(values: Array, tol: float, max_rank: RankCap) -> Rounded:
        norm = length(values)
        if norm == 0:
            return Rounded(train.constant(0.0, values.shape), 0.0, 0.0)
        # ttpy squares the norm.
        unit = 1.0 if 1e-100 < norm < 1e100 else norm
        with _LOCK:
            cores = from_ttpy(ttpy().vector(values / unit, max(tol, ROUNDOFF)))
        return _finish(train.scale(cores, unit), tol, max_rank, norm)

    @staticmethod
    def dot(first: Sequence[Array], second: Sequence[Array]) -> float:
        with _LOCK:
            value = float(ttpy().dot(to_ttpy(first), to_ttpy(second)))
        # Its partial sums may leave the range of float64 although the result does not.
        return value if value and math.isfinite(value) else train.dot(first, second)

    @staticmethod
    def combine(terms: Sum, tol: float, max_rank: RankCap, atol: float) -> Rounded:
        with _LOCK:
            total = None
            for factor, term in terms:
                piece = _formed(term, tol / 100)
                if not isinstance(term, Train) and len(terms) > 1:
                    # Terms may nearly cancel, so each is rounded well below the sum's tolerance.
                    piece = _round(piece, tol / 100)
                piece = to_ttpy(train.scale(from_ttpy(piece), factor))
                total = piece if total is None else total + piece
            if atol > 0:
                tol = min(0.5, max(tol, atol / max(train.norm(from_ttpy(total)), 1e-300)))
            cores = from_ttpy(_round(total, tol))
        norm = train.norm(cores)
        return _finish(cores, tol, max_rank, norm) if norm else round_cores(cores, tol)
