"""The policy for the grid."""
