"""Chooses between a schedule and the direct route. docs/architecture.md has the whole policy."""
