"""Algorithms on bare cores: lists of ``(r, n, r')`` arrays, in the unweighted inner product."""
