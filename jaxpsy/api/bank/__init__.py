"""Banks: named items with their population, their curves, and their files."""
