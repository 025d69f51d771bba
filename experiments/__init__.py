"""Measurements: the benchmark, the ablation and the paper's tables."""
