"""Derivatives, for results from either route."""
