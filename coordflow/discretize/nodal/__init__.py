"""An equation by collocation on the full array."""
