"""The parts of the `automala` command."""
