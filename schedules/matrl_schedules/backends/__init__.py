"""What carries out a program: torch operations, or the native CPU kernels."""
