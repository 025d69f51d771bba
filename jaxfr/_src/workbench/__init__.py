"""Studies and plots."""
