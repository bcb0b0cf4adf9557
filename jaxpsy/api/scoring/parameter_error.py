"""The part of a score's error that comes from the items' calibration, by the delta method."""

from dataclasses import replace

import jax
import numpy as np
from jax import Array

from jaxpsy.api.bank.bank import Bank
from jaxpsy.api.bank.scorer import GroupScorer, Scorer
from jaxpsy.errors import InputError
from jaxpsy.numerics.chunking import CHUNK_SIZES, map_rows
from jaxpsy.numerics.kernels import bucket
from jaxpsy.numerics.linear import matmul

# A chunk's gradients, one for each person, trait and node, take about this many numbers.
_MOST_NUMBERS = 2**22


class ParameterError:
    """Gives each person's J·Σ·J′, where J is the derivative of their score in the parameters."""

    def __init__(self, bank: Bank, method: str) -> None:
        if bank.parameter_cov is None:
            raise InputError(
                "parameter_error= (--parameter-error) needs the bank's parameter covariance. "
                "Calibrate with standard errors, and save the bank as .json."
            )
        scorer = Scorer.of(replace(bank, groups=None), method)
        labels = scorer.labels
        cov = bank.parameter_cov.reindex(index=labels, columns=labels, fill_value=0.0)
        plan = scorer.of_group(None).plan
        self._shared = jax.device_put((scorer.of_group(None), scorer.parameters, cov.to_numpy()))
        each = len(plan.points) * plan.width * len(bank.traits)
        self._rows = min(bucket(_MOST_NUMBERS // each), CHUNK_SIZES[0])

    def __call__(self, responses: np.ndarray) -> np.ndarray:
        """Covariances of shape (people, traits, traits); zero for those with no finite score."""

        def kernel(chunk: np.ndarray) -> Array:
            return _spread(chunk, *self._shared)

        return map_rows(kernel, [responses], size=self._rows, fill=[-1])


@jax.jit
def _spread(responses: Array, scorer: GroupScorer, parameters: Array, cov: Array) -> Array:
    jacobian = scorer.jacobian(parameters, responses)
    return matmul(matmul(jacobian, cov), jacobian.mT)
