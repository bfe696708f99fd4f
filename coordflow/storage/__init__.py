"""Files: the HDF5 format, checkpoints, and exports for other programs."""

from coordflow.storage.checkpoint import Checkpoint
from coordflow.storage.exports import export
from coordflow.storage.files import load, read_metadata, save

__all__ = ["Checkpoint", "export", "load", "read_metadata", "save"]
