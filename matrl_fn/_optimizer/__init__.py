"""The parts of `optim.Muon` that are not its own step."""
