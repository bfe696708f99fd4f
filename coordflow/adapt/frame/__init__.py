"""The policy for the frame."""
