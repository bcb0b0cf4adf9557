"""The one integral: any model of a person's data and latent values, with those summed out."""
