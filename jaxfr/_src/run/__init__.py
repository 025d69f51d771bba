"""The loop that drives any solver on any engine, with its slices, its checkpoints and its end."""
