"""Large matrices without eigenvectors: reduce to a band, sum weighted inverses, and restore."""
