"""The Fréchet distance between Gaussians."""
