"""Benchmarks beside the peers, and the reproduction of the paper. See docs/benchmarks.rst."""
