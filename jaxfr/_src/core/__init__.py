"""What every solver shares: the box, the objective, the solver protocol and the result."""
