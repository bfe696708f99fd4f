"""Reference solutions in NumPy and SciPy. None of them uses a tensor train."""
