"""What a run carries and keeps: its state, its equation, its guards and its record."""
