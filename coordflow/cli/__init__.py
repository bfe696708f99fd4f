"""The ``coordflow`` command."""

from coordflow.cli.entry import main

__all__ = ["main"]
