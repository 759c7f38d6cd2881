"""Changes of variables, from the coordinates `u` of a chain to the user's `x`."""
