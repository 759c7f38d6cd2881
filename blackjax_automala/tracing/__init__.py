"""A user's function as a computation and its data."""
