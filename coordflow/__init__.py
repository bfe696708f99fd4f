"""High-dimensional PDEs in tensor-train format, in coordinates that keep the rank low."""

from coordflow.errors import AccuracyWarning, CoordflowError, limits
from coordflow.fields import FourierAxis, FTTField, Grid, HermiteAxis, TTOperator
from coordflow.kernels.backends import backend
from coordflow.ridge import RidgeTensor

__version__ = "0.1.0"
from coordflow.equations import *
from coordflow.reduction import *
