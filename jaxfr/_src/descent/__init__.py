"""Direction rules and stopping tests."""
