"""Non-reversible parallel tempering: the ladder, swaps, spacing and evidence."""
