"""The user's function as solvers see it: flat, boxed and counted, with its derivatives."""
