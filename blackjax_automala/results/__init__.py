"""What a run returns: draws, diagnostics, warnings and export."""
