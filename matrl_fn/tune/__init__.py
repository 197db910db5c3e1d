"""Tune ahead of time, and manage the cache: `python -m matrl_fn.tune --help`."""
