"""What the user asked: the box, the layout of x, the constraints and the data."""
