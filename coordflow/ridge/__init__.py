"""Functions of physical coordinates, stored as tensor trains in a linear frame."""

from coordflow.ridge.tensor import RidgeTensor

__all__ = ["RidgeTensor"]
