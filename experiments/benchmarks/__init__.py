"""The parts of the benchmark. Each returns Markdown."""
