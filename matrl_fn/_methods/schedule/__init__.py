"""The scheduled route: run a schedule, and report which members failed its check."""
