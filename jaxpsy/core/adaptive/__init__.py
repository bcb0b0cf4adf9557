"""Adaptive tests on tables of a pool's curves, for one person or for many in step."""

__all__: list[str] = []
