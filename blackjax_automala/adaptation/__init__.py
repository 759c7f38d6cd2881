"""Warm-up in rounds. Import its public names from the package itself."""
