"""The search for a small budget: one descent at a time, and one call a step."""
