"""What comes from the MatRL paper: its actions, baselines, matrices and experiments."""
