"""Forms chosen from a pool, under a blueprint."""
