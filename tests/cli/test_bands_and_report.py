import dataclasses
import html
import io
import json
import os
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

import jaxpsy as jp
from jaxpsy.api.report import report
from jaxpsy.cli.app import run
from tests.banded_banks import BOLD, DOLLAR, MIXED, simulated

# Loads the page in a frame as wide as a phone, and leaves what it finds in its own body.
PROBE = """<iframe src="report.html" style="width:360px;border:0"></iframe><script>
onload = () => {
  const page = frames[0].document, all = selector => [...page.querySelectorAll(selector)];
  document.body.textContent = JSON.stringify({
    names: all("article h3").map(heading => heading.textContent),
    rows: all("tbody th").map(cell => cell.textContent),
    bold: all("b").length,
    pictures: all("img").map(image => image.naturalWidth > 0),
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    requests: frames[0].performance.getEntriesByType("resource").length,
    links: all("a").every(link => page.querySelector(link.hash)),
  });
};
</script>"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    bank, answers = folder / "bank.json", folder / "answers.csv"
    MIXED.save(bank)
    simulated(MIXED, 2000).to_csv(answers, index=False)
    assert run(["report", str(bank), str(answers), "-o", str(folder / "report.html")]) == 0
    return folder


def test_bands_writes_every_item(cli, folder):
    assert cli("bands", folder / "bank.json", "-o", folder / "bands.csv").code == 0
    table = pd.read_csv(folder / "bands.csv")
    assert list(table) == ["item", "theta", "curve", "lower", "upper", "level", "band"]
    assert tuple(table["item"].unique()) == MIXED.names
    np.testing.assert_allclose(table["upper"][-121:], jp.confidence_band(MIXED, "graded").upper)


def test_bands_options(cli, folder):
    flags = f"--items {DOLLAR} --theta -1,2 --level 0.8 --pointwise --people 500 --kind categories"
    table = pd.read_csv(io.StringIO(cli("bands", folder / "bank.json", *flags.split()).out))
    options = {"level": 0.8, "pointwise": True, "known_abilities": 500, "kind": "categories"}
    expected = jp.confidence_band(MIXED, DOLLAR, [-1, 2], **options)
    np.testing.assert_allclose(table["lower"], expected.lower.ravel())
    assert table["category"].tolist() == [0, 1, 0, 1] and set(table["band"]) == {"pointwise"}


def test_bad_input_exits_with_2_and_writes_nothing(cli, folder, tmp_path):
    MIXED.save(folder / "bank.csv")
    bank = folder / "bank.json"
    for arguments, message in [
        (["bands", folder / "bank.csv", "-o", tmp_path / "b.csv"], "save the bank as .json"),
        (["bands", bank, "--level", 95, "-o", tmp_path / "b.csv"], "give 0.95"),
        (["bands", bank, "-o", bank], "overwrite an input"),
        (["report", bank, "--level", 0, "-o", tmp_path / "r.html"], "between 0 and 1"),
        (["report", bank, "-o", tmp_path / "r.pdf"], "print the page from a browser"),
    ]:
        result = cli(*arguments)
        assert result.code == 2 and message in result.err
    assert not list(tmp_path.iterdir())


def test_the_report_in_a_browser_at_phone_width(folder, tmp_path):
    if not (browser := shutil.which("chromium")):
        pytest.skip("chromium isn't on PATH")
    (folder / "probe.html").write_text(PROBE)
    flags = (
        "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
        "--disable-component-update --disable-sync --allow-file-access-from-files --dump-dom"
    )
    as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    command = [browser, *flags.split(), *as_root, f"--user-data-dir={tmp_path}"]
    dom = subprocess.run(
        [*command, (folder / "probe.html").as_uri()], capture_output=True, text=True, check=True
    )
    assert json.loads(html.unescape(re.search("<body>(.*)</body>", dom.stdout)[1])) == {
        "names": ["reversed", BOLD, DOLLAR, "graded"],
        "rows": list(MIXED.names),
        "bold": 0,
        "pictures": [True] * 10,
        "overflow": 0,
        "requests": 0,
        "links": True,
    }


def test_the_report_flags_what_the_responses_contradict():
    responses = simulated(MIXED, 2000).assign(graded=np.nan)
    responses[DOLLAR] = 1 - responses[DOLLAR]
    page = report(MIXED, responses, title="<i>Spring</i>")
    assert page.flags[DOLLAR] == ("off its curve",) and page.flags["graded"] == ("no answers",)
    table = page.to_frame().set_index("item")
    assert table.loc[DOLLAR, "mean"] == pytest.approx(responses[DOLLAR].mean())
    assert table["answers"].tolist() == [2000, 2000, 2000, 0]
    assert "<i>Spring" not in page.html and "<h1>" not in page._repr_html_()


def test_several_traits_without_responses_or_covariance():
    items = (MIXED[BOLD], dataclasses.replace(MIXED[DOLLAR], dimension="<verbal>"))
    with pytest.warns(jp.DataWarning, match="no bands"):
        page = report(jp.Bank(items, jp.Population([0, 0], cov=[[1, 0.425], [0.425, 1]])))
    assert "<h3>&lt;verbal&gt;</h3>" in page.html and "<td>0.425</td>" in page.html
    assert page.html.count("<img") == 2 * 3 + 2 and "No item is flagged" in page.html
