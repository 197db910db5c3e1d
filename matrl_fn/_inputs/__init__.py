"""From a caller's arguments to a request and a stack of matrices."""
