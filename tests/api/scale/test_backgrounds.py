"""Groups, predictors and designs give the same from disk and from Dask as from memory."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import jaxpsy as jp
from tests.sampled_people import pupils


@pytest.fixture(params=["disk", "dask"])
def sources(request, bank, small_batches, tmp_path):
    """A frame and its like in parts, the first of which lack some groups and levels."""
    frame = pupils(bank, 4500).sort_values("g", kind="stable", ignore_index=True)
    frame = frame.assign(**{f"rw{k}": frame.w * (frame.school % 3 != k) for k in range(3)})
    if request.param == "dask":
        return frame, dd.from_pandas(frame, npartitions=3)
    frame.to_csv(tmp_path / "pupils.csv", index=False)
    return frame, tmp_path / "pupils.csv"


def test_a_calibration(sources, bank):
    options = {"groups": "g", "differ": ["item2"], "regress": "~ scale(x) + factor(zone)"}
    options |= {"items": bank.names, "sampling_weights": "w", "cluster": "school"}
    whole, parts = (jp.calibrate(source, **options) for source in sources)
    pd.testing.assert_frame_equal(parts.populations, whole.populations, atol=1e-6)
    pd.testing.assert_series_equal(parts.coef_se, whole.coef_se, atol=1e-6)
    np.testing.assert_allclose(parts.plausible_values(1), whole.plausible_values(1), atol=1e-4)
    scores = [jp.score(whole.bank, source, groups="g") for source in sources]
    np.testing.assert_allclose(scores[1].theta, scores[0].theta, atol=1e-9)


def test_a_regression_with_replicates(sources, bank):
    options = {"sampling_weights": "w", "replicate_weights": jp.Replicates("rw*")}
    whole, parts = (jp.latent_regression("~ x + g", bank, one, **options) for one in sources)
    pd.testing.assert_frame_equal(parts.to_frame(), whole.to_frame(), atol=1e-6)
    np.testing.assert_allclose(parts.plausible_values(1), whole.plausible_values(1), atol=1e-4)
