import dataclasses

import numpy as np
import pandas as pd
import pytest

import jaxpsy as jp
from jaxpsy.api.scale import stream
from jaxpsy.io import spool, text
from tests import brute_force


@pytest.fixture(scope="session")
def bank():
    return brute_force.random_bank(["2PL"] * 6)


@pytest.fixture(scope="session")
def frame(bank):
    """5,003 people, which neither four nor any chunk size divides, with ids and gaps."""
    answers = brute_force.simulate(bank, 5003, missing=0.1)
    answers[77] = -1
    people = pd.DataFrame(np.where(answers < 0, np.nan, answers), columns=bank.names)
    return people.assign(id=[f"p{k:04}" for k in range(len(people))])


@pytest.fixture
def small_batches(monkeypatch):
    """Files come in many batches, and a calibration keeps its responses on disk."""
    monkeypatch.setattr(stream, "BATCH_BYTES", 8192)
    monkeypatch.setattr(text, "BLOCK_BYTES", 8192)
    monkeypatch.setattr(spool, "MEMORY_BYTES", 4096)


@pytest.fixture(scope="session")
def two_traits(bank):
    items = [dataclasses.replace(item, dimension="xy"[k // 3]) for k, item in enumerate(bank)]
    return jp.Bank(items, jp.Population([0, 0], cov=[[1, 0.5], [0.5, 1]]))
