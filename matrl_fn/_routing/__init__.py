"""Chooses between a schedule and the direct route: look up, search on a miss, adapt."""
