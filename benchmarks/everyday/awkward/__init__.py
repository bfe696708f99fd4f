"""The series of everyday problems with something awkward: a degenerate wall, a pulse, a jump."""
