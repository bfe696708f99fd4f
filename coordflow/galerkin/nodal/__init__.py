"""Steps on the full array of a few Fourier axes, where a low rank would save too little."""
