"""The policies of long steps: for their length, their grid and their frame."""
