"""Finds schedules: the tree search, its environment and its validation. Private to matrl_fn."""
