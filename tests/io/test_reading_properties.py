"""Any table, saved in any way, reads back the same; any bytes give a table or an InputError."""

import contextlib
import csv
import gzip
import io
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import jaxpsy as jp
from jaxpsy.api.notes import Notes
from jaxpsy.api.responses import Coding, responses_for_bank, responses_for_calibration
from jaxpsy.io import write_table

IDS = st.text("0123456789abZé=,;\"'| -", min_size=1, max_size=22).filter(lambda s: s == s.strip())


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("properties")


@st.composite
def tables(draw):
    ids = draw(st.lists(IDS, min_size=1, max_size=15, unique=True))
    shape = len(ids), draw(st.integers(2, 7))
    values = np.random.default_rng(draw(st.integers(0, 999))).integers(-1, 4, shape)
    frame = pd.DataFrame(values, columns=[f"q{n}" for n in range(shape[1])])
    return frame.where(frame >= 0).astype("Int64").assign(id=ids)[["id", *frame]]


def assert_reads_back(path, frame):
    items = list(frame)[1:]
    found = responses_for_bank(path, dict.fromkeys(items, Coding((0, 1, 2, 3))), notes=Notes())
    assert found.values.tolist() == frame[items].fillna(-1).values.tolist()
    assert list(found.ids) == list(frame["id"])


@settings(max_examples=150)
@given(
    frame=tables(),
    delimiter=st.sampled_from(",;\t| "),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    blank=st.sampled_from(["", "NA", "NaN", "."]),
    number=st.sampled_from(["{}", "{}.0", "{},0"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    title=st.sampled_from(["", "Spring test", "sep={}"]),
    packed=st.booleans(),
)
def test_any_text_file_reads_back(
    folder, frame, delimiter, encoding, line_end, blank, number, quoting, title, packed
):
    # An apostrophe before a formula is a mark, which the reader takes off.
    assume(not any(re.match(r"'+ *[=-]", id) for id in frame["id"]))
    if delimiter == " ":  # neither an empty cell nor a title can be told from the rest
        blank, title = blank or "NA", ""
    text = io.StringIO(newline="")
    text.write(title.format(delimiter) + line_end)
    writer = csv.writer(text, delimiter=delimiter, lineterminator=line_end, quoting=quoting)
    writer.writerow(frame)
    for id, *cells in frame.itertuples(index=False):
        writer.writerow([id, *(blank if pd.isna(x) else number.format(x) for x in cells)])
    content = text.getvalue().encode(encoding)
    (folder / "table").write_bytes(gzip.compress(content) if packed else content)
    assert_reads_back(folder / "table", frame)


@pytest.mark.filterwarnings("ignore:A spreadsheet would run")
@settings(max_examples=40)
@given(tables(), st.sampled_from([".csv", ".csv.gz", ".tsv", ".xlsx", ".parquet", ".json"]))
def test_any_written_table_reads_back(folder, frame, extension):
    write_table(frame, folder / f"table{extension}")
    assert_reads_back(folder / f"table{extension}", frame)


@pytest.mark.filterwarnings("ignore:A spreadsheet would run")
@given(tables())
def test_any_long_table_reads_back(folder, frame):
    write_table(frame.melt("id", var_name="item", value_name="response"), folder / "long.csv")
    assert_reads_back(folder / "long.csv", frame)


def read_every_way(path):
    readers = (
        lambda: jp.read_table(path).to_frame(),
        lambda: jp.read_bank(path, D=1),
        lambda: responses_for_calibration(path, known={}, binary=bool, notes=Notes()),
        lambda: responses_for_bank(path, {"a": Coding((0, 1))}, notes=Notes()),
    )
    for read in readers:
        with contextlib.suppress(jp.InputError), warnings.catch_warnings():
            warnings.simplefilter("ignore", jp.DataWarning)
            read()


PIECES = [
    *(bytes([byte]) for byte in b',,;\t| \n\n\n\r"001119.-abdD[]{}:\xe9\xff\0'),
    *(b"id", b"item", b"response", b"NA", b"b1", b"sep=", b"10110", b"\xef\xbb\xbf", b"1e999"),
]


@settings(max_examples=200)
@given(st.binary() | st.lists(st.sampled_from(PIECES), max_size=60).map(b"".join))
def test_arbitrary_bytes_raise_only_input_errors(folder, content):
    (folder / "bytes").write_bytes(content)
    read_every_way(folder / "bytes")


@pytest.mark.parametrize("extension", [".csv", ".csv.gz", ".xlsx", ".parquet", ".json"])
def test_damaged_files_raise_only_input_errors(folder, extension):
    path = folder / f"bank{extension}"
    jp.read_bank(pd.DataFrame({"a": [1.0, 2.0], "b": [0.5, -0.5]}), D=1).save(path)
    whole = np.frombuffer(path.read_bytes(), np.uint8)
    generator = np.random.default_rng(0)
    for _ in range(20):
        damaged = whole.copy()
        damaged[generator.integers(len(whole), size=2)] = generator.integers(256, size=2)
        path.write_bytes(damaged[: generator.integers(1, 4 * len(whole))].tobytes())
        read_every_way(path)
