"""What a cell can measure. Each function takes a seed and returns plain data."""
