"""The benchmarks that docs/benchmarks.rst shows, their records, and its tables and figures."""
