"""Long, stiffly stable steps, on a frame and a box that move only while that pays."""
