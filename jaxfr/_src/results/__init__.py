"""Results: their fields, how they read, and their files."""
