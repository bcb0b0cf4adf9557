"""Psychometrics on arrays and pytrees. Everything here passes through jit, vmap and grad."""

import jaxpsy.numerics  # noqa: F401  (first, as it notes which source is being imported)
