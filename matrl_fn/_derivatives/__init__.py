"""First derivatives, for results from either route."""
