"""The series of everyday problems that have walls, and their references by spectral elements."""
