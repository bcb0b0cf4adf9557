"""From a formula and its data to the rows to fit and those to hold out."""

import os
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from jaxpsy.api.penalised.encoding import Encoder, LearnCoding, Source, as_numbers, split
from jaxpsy.api.regression.formulas import model_data
from jaxpsy.errors import InputError

_LARGE_FILE = 200e6


def read_source(
    formula: str,
    data: Any,
    *,
    holdout: Any,
    stream: bool | None,
    seed: int,
    learn_coding: LearnCoding = lambda outcome: as_numbers,
) -> Source:
    """The rows of a fit: in memory, or on disk if the file is streamed."""
    share = float(holdout) if isinstance(holdout, Real) else 0.0
    if not 0 <= share < 1:
        raise InputError(
            f"holdout is {holdout}, and must be a share of the rows such as 0.2, or a table."
        )
    if _streams(data, stream):
        from jaxpsy.api.penalised.streaming import stream_source

        source = stream_source(formula, data, learn_coding, share, seed)
    else:
        model = model_data(formula, data)
        encoder = Encoder.learn(model, learn_coding)
        parts = split(encoder.encode(model.rows, model.x), share, np.random.default_rng(seed))
        source = Source(model, encoder, *parts, model.dropped)
    if share and not (source.sample and source.heldout):
        raise InputError(f"holdout={holdout} leaves no rows to fit, or none to hold out.")
    if holdout is not None and not isinstance(holdout, Real):
        source = replace(source, heldout=source.encoder.held_out(holdout, source.model.notes))
    return replace(source, heldout=source.heldout or None)


def _streams(data: Any, wanted: bool | None) -> bool:
    is_path = isinstance(data, str | os.PathLike)
    is_file = is_path and Path(data).is_file()
    if wanted and not is_file and (not is_path or str(data) == "-" or Path(data).exists()):
        raise InputError("stream=True needs the path of a file, which it may read twice.")
    return is_file and (Path(data).stat().st_size > _LARGE_FILE if wanted is None else wanted)
