"""Reporting on populations: latent regression, replicate weights, and pooling over draws."""
