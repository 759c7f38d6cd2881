"""Checks and experiments for blackjax_automala. Run `python -m validation`."""
