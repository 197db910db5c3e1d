"""Takes a batch through a whole schedule: scaling, steps and check."""
