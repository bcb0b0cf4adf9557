"""Solvers, quadrature and linear algebra in plain JAX. Knows no psychometrics."""

import lazy_loader

# It notes the state of the source files, before any code that a kernel calls is imported.
from jaxpsy.numerics import sources  # noqa: F401

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
