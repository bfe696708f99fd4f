"""Stiff steps in a fixed box: an equation's terms, its operator, and sweeps of local problems."""
