"""The full array as one local problem."""
