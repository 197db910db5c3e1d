"""Functions of any square matrix, each written once for torch and for the native lanes."""
