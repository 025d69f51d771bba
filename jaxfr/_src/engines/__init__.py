"""The engines: the host, the kernel and XLA. Each solves a `Batch`, and has its own evaluator."""
