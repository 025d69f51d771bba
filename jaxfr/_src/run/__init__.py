"""The one loop, and the ways to drive it: whole, in slices, and from a checkpoint."""
