"""Integrators: each person's log evidence, posterior and missing information."""
