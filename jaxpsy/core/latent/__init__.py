"""The one integral: any model of a person's data and latent values, with those summed out."""

from jaxpsy.core.latent import logp, param
from jaxpsy.core.latent.integrand import Posterior
from jaxpsy.core.latent.pure import Fitted, fit, log_evidence, posterior

__all__ = ["Fitted", "Posterior", "fit", "log_evidence", "logp", "param", "posterior"]
