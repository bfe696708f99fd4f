"""Where coordflow overtakes a dense solver and sample paths, on the chain of double wells."""
