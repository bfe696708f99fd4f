"""Functions and operators on a tensor-product grid, in the weighted L² space."""

from coordflow.fields.axes import Axis, FourierAxis, HermiteAxis
from coordflow.fields.field import FTTField
from coordflow.fields.grid import Grid
from coordflow.fields.operators import TTOperator

__all__ = ["Axis", "FTTField", "FourierAxis", "Grid", "HermiteAxis", "TTOperator"]
