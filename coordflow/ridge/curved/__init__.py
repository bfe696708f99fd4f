"""Functions of physical coordinates, stored in a frame that is not linear."""

from coordflow.fields import FTTField
from coordflow.fields.coordinates import Coordinates
from coordflow.fields.maps import Map
from coordflow.ridge.curved.bent import BentTensor
from coordflow.ridge.curved.flow import Flow
from coordflow.ridge.curved.named import NamedTensor
from coordflow.ridge.curved.spine import Spine
from coordflow.ridge.curved.tensor import CurvedTensor
from coordflow.ridge.curved.transported import TransportedTensor
from coordflow.ridge.tensor import RidgeTensor

__all__ = ["CurvedTensor", "in_chart"]

FTTField.on_coordinates_with(NamedTensor.of_values)


def in_chart(unbent: RidgeTensor, chart: Map | None) -> RidgeTensor:
    """The function that has this density in the coordinates of a chart, if there is one."""
    if isinstance(chart, Spine):
        return BentTensor(unbent, chart)
    if isinstance(chart, Flow):
        return TransportedTensor(unbent, chart)
    return NamedTensor(unbent, chart) if isinstance(chart, Coordinates) else unbent
