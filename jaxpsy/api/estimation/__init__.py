"""`jp.estimate`: any model that a user writes for one person, fitted through `core/latent`."""
