"""The direct route: a decomposition, and no schedule."""
