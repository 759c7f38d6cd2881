"""Chains on threads, devices and processes, and the run that they make."""
