"""Adaptive tests: their rules, one person's state, and simulations."""
