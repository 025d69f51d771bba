"""`jaxfr.map`: a batch of any size, run in blocks on every core, with progress and a checkpoint."""
