"""Arrays and control flow over `xp`, so that one source serves NumPy, a batch in NumPy, and JAX."""
