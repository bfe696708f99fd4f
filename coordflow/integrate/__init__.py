"""One sweep, and the local solvers that it is given."""
