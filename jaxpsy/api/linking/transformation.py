"""What a link and a chain of links share: a line from one scale to another."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxpsy.api.bank.bank import Bank
from jaxpsy.api.linking.delta_method import Influence, covariance, standard_errors
from jaxpsy.api.linking.equating import equating_table, form
from jaxpsy.api.linking.rescaling import rescaled_bank, rescaled_scores
from jaxpsy.api.records import record_of, source_of
from jaxpsy.api.results import Result


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Transformation(Result):
    """θ_old = A·θ_new + B."""

    A: float
    B: float
    method: str
    converged: bool
    notes: tuple[str, ...]
    _influences: tuple[Influence, ...]  # the new bank's first, and the old bank's last

    @cached_property
    def cov(self) -> np.ndarray:
        """The covariance of A and B; NaN where no bank has a covariance."""
        return covariance(self._influences)

    @property
    def se(self) -> tuple[float, float]:
        """The standard errors of A and of B; NaN where no bank has a covariance."""
        of_A, of_B = standard_errors(self.cov)
        return float(of_A), float(of_B)

    @cached_property
    def bank(self) -> Bank:
        """The whole new bank on the old scale, with its population and covariance.

        It has the old bank's reporting scale. If only the new bank had one, that is restated so
        that everyone keeps their scaled score.
        """
        new, old = self._influences[0].bank, self._influences[-1].bank
        step = record_of(
            "link",
            {"old": source_of(old)},
            {"method": self.method},
            A=self.A,
            B=self.B,
            converged=self.converged,
        )
        return replace(rescaled_bank(new, self.A, self.B, old.scale), record=(*new.record, step))

    def transform(self, scores: Any) -> Any:
        """Put abilities from the new scale on the old one.

        Args:
            scores: Numbers, a `Scores`, or a frame with a column `theta`. Standard errors
                that come with them are multiplied by A, and plausible values move too. If the
                old bank has a reporting scale, scaled scores and levels are given on that.

        Returns:
            A copy of the same kind; any frame comes back as a pandas one.
        """
        return rescaled_scores(scores, self.A, self.B, self._influences[-1].bank.scale)

    def equate(
        self,
        method: str = "true-score",
        *,
        new_items: Any = None,
        old_items: Any = None,
        new_share: float = 0.5,
        se: bool = True,
    ) -> pd.DataFrame:
        """The old form's score for each sum score of the new form.

        Categories count from 0, or as the items' own points.

        Args:
            method: true-score or observed-score.
            new_items: The new bank's items that count towards the score; by default all.
            old_items: The same for the old bank.
            new_share: For observed scores, the new bank's population's share of the mixture in
                which percentile ranks are matched. The old bank's has the rest.
            se: Whether to work out standard errors, from the banks that have a covariance.

        Returns:
            The columns score, equated and se. True scores also have theta, on the old scale.
        """
        new = form(self._influences[0].bank, new_items, "new_items")
        old = form(self._influences[-1].bank, old_items, "old_items")
        constants = np.array([self.A, self.B])
        return equating_table(new, old, constants, self._influences, method, new_share, se)

    def _row(self) -> dict[str, float]:
        return {"A": self.A, "B": self.B, "se_A": self.se[0], "se_B": self.se[1]}

    def _facts(self) -> dict[str, object]:
        def with_error(value: float, se: float) -> str:
            return f"{value:.4f}" if np.isnan(se) else f"{value:.4f} (SE {se:.4f})"

        return {
            "Scale": "old θ = A · new θ + B",
            "A": with_error(self.A, self.se[0]),
            "B": with_error(self.B, self.se[1]),
            **({} if self.converged else {"Converged": "NO"}),
        }
