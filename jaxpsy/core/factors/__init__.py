"""Exploring factors: latent correlations, how many factors they show, and rotations."""
