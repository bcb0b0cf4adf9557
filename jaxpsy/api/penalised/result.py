"""A regression found by iteration, with its losses along the way."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from jaxpsy.api.notes import counted
from jaxpsy.api.penalised.encoding import Source
from jaxpsy.api.penalised.fitting import Fit
from jaxpsy.api.penalised.options import Options
from jaxpsy.api.regression.result import Regression

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class PenalisedRegression(Regression):
    """A regression fitted by Newton's method or SGD, perhaps with a penalty.

    Attributes:
        solver: "newton" or "sgd".
        iterations: Newton's steps, or SGD's epochs.
        loss: The mean loss of the fitted rows, without the penalty.
        holdout_loss: The mean loss of the held-out rows; None if there are none.
        history: By step, the `loss` that is minimised, penalty and all, and any `holdout_loss`.
    """

    solver: str
    iterations: int
    loss: float
    holdout_loss: float | None
    history: pd.DataFrame

    @classmethod
    def _from_fit(
        cls, source: Source, fit: Fit, options: Options, facts: dict[str, object], **fields: Any
    ) -> Self:
        steps = counted(fit.steps, "epoch" if fit.solver == "sgd" else "step")
        facts["Solver"] = f"{'SGD' if fit.solver == 'sgd' else 'Newton'}, {steps}"
        facts["Converged"] = fit.converged
        if options.penalty:
            facts["Penalty"] = _penalty_name(options, fit.coef)
            source.model.notes.append("Penalised coefficients have no standard errors.")
        elif options.l1_ratio:
            source.model.notes.append("l1_ratio had no effect, because penalty is 0.")
        facts["Mean loss"] = fit.loss
        if source.heldout is not None:
            facts["Held-out loss"] = f"{fit.holdout_loss:.3f} ({len(source.heldout):,} rows)"
        return cls._from_arrays(
            source.model, fit.coef, fit.inverse_information,
            n_rows=len(source.sample), dropped=source.dropped, converged=fit.converged,
            solver=fit.solver, iterations=fit.steps, loss=fit.loss, holdout_loss=fit.holdout_loss,
            history=fit.history, _facts=facts, **fields,
        )  # fmt: skip

    def plot_loss(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the mean loss after each step or epoch, with that of any held-out rows."""
        from jaxpsy.plot.regression import loss_curves

        penalised = "Penalty" in self._facts
        labels = {"loss": "Fitted rows" + ", with penalty" * penalised, "holdout_loss": "Held out"}
        curves = {labels[name]: self.history[name].to_numpy() for name in self.history}
        unit = "Epoch" if self.solver == "sgd" else "Newton step"
        return loss_curves(self.history.index.to_numpy(), curves, unit=unit, ax=ax)


def _penalty_name(options: Options, coef: np.ndarray) -> str:
    if options.l1_ratio == 0:
        return f"{options.penalty:g}, ridge"
    kind = "lasso" if options.l1_ratio == 1 else f"elastic net with l1_ratio {options.l1_ratio:g}"
    return f"{options.penalty:g}, {kind} ({np.sum(coef == 0):,} of {len(coef):,} terms at 0)"
