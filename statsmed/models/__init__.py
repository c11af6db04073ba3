"""The four models: they read options, and join a design to a weighting scheme."""
