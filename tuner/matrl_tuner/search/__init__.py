"""The tree search, and the game that it plays on eigenvalues."""
