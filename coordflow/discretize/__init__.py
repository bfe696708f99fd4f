"""From a form, a frame and a grid to an operator train."""
