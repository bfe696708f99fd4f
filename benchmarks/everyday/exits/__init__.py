"""The series of walls with conditions, point starts and backward questions."""
