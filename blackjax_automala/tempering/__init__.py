"""Non-reversible parallel tempering: the ladder, its swaps, its spacing and the evidence."""
