"""Functions that are computed on the eigenvalues in torch: `apply`, and options for each member."""
