"""A step in more than three dimensions, as sweeps over a train of any length."""
