"""Estimators of efficiency and of error."""
