"""`sample` and its parts. Import its public names from the package itself."""
