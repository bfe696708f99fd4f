"""The experiments of Dektor and Venturi (arXiv:2207.11955): ``python -m benchmarks.paper``."""
