"""What higher layers may use of a ridge tensor's insides. None of it checks, or is public."""

from __future__ import annotations

from collections.abc import Sequence

from coordflow.fields import FTTField
from coordflow.fields.expressions import Node
from coordflow.fields.grid import named
from coordflow.fields.parser import bind
from coordflow.ridge.frame import Frame
from coordflow.ridge.tensor import RidgeTensor, Source


def frame_of(u: RidgeTensor) -> Frame:
    """The map from the grid's coordinates to physical ones."""
    return u._frame


def source_of(u: RidgeTensor) -> Source | None:
    """The formula that the tensor approximates, if that is known."""
    return u._source


def ridge_of(field: FTTField, frame: Frame) -> RidgeTensor:
    """The ridge tensor of a field in a frame."""
    return RidgeTensor._of(field, frame)


def formulas(u: RidgeTensor, nodes: Sequence[Node], time: float) -> list[Node]:
    """The trees on the tensor's axes, with the formulas of their Python functions, in t."""
    space = u._form.space
    return space.traced([bind(node, space.grid) for node in nodes], time)


def name_axes(u: RidgeTensor, names: Sequence[str]) -> None:
    """Give names to the axes of a tensor that a solver has made, and of all that come from it."""
    u._form.space.grid = named(u.grid, names)
