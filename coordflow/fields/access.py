"""What higher layers may use of a field's insides. None of it checks or copies, or is public."""

from __future__ import annotations

from coordflow.fields.field import FTTField
from coordflow.fields.grid import Grid
from coordflow.fields.resolution import Profile
from coordflow.kernels.cores import Cores
from coordflow.kernels.rounding import Schmidt


def cores_of(field: FTTField) -> Cores:
    """The field's own cores, which must not be changed."""
    return field._cores


def schmidt_of(field: FTTField) -> Schmidt:
    """The Schmidt form in the grid's L² norm. It is computed once."""
    return field._schmidt


def has_schmidt(field: FTTField) -> bool:
    """Whether `schmidt_of` costs nothing."""
    return "_schmidt" in vars(field)


def profiles_of(field: FTTField) -> list[Profile]:
    """How the field is spread over the nodes and modes of each axis. They are computed once."""
    return field._profiles


def wrap(cores: Cores, grid: Grid) -> FTTField:
    """A field of cores that the library computed."""
    return FTTField._of(cores, grid)


def with_cores(field: FTTField, cores: Cores) -> FTTField:
    """A field of other cores on the same grid."""
    return field._with(cores)


def scaled(field: FTTField, factor: float) -> FTTField:
    """A positive multiple, which keeps the Schmidt form and the profiles already computed."""
    return field._scaled(factor)


def resampled(field: FTTField, grid: Grid) -> FTTField:
    """The field on another grid, whether or not that can hold it."""
    return field._resampled(grid)


def accuracy_of(field: FTTField) -> float | None:
    """The tolerance to which the field was built from a formula, if it was."""
    return None if field._source is None else field._source[1]


def solved_to(field: FTTField, tol: float) -> FTTField:
    """Note on a field that a solver has made the `tol` for which it chose the grid."""
    field._solved_to = tol
    return field


def blur_of(field: FTTField) -> tuple[float, float]:
    """Over which share of the box steps are spread, and the error of the moments."""
    return field._blur


def blurred(field: FTTField, width: float, tol: float) -> FTTField | None:
    """The field's formula with its steps spread over at most this share of the box."""
    return field._blurred(width, tol)
