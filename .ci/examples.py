"""The examples of the manual and the docstrings, and what they print and draw.

    python .ci/examples.py docs/scoring.md   # rewrite these pages' outputs and pictures, or all
    pytest .ci/examples.py                   # fail where an example breaks or is stale

CONTRIBUTING.md says how to write an example.
"""

import doctest
import importlib
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from difflib import unified_diff
from pathlib import Path
from typing import Any

import pytest
from PIL import Image

ROOT = Path(__file__).resolve().parents[1]
PICTURES = ROOT / "docs" / "pictures"
LARGEST_PICTURE = 60_000
EXAMPLE = re.compile(
    r"^```(?P<language>python|console)\n(?P<code>(?s:.*?))^```\n"
    r"(?:\n```output\n(?s:.*?)^```\n)?"
    r"(?P<pictures>(?:\n!\[.*\]\(.*\)\n)*)",
    re.MULTILINE,
)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if EXAMPLE.search(page.read_text("utf-8"))
]
MODULES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted((ROOT / "jaxpsy").rglob("*.py"))
    if ">>> " in path.read_text("utf-8")
]
NUMBER = re.compile(
    r"(?<![\w#.])(-?(?:\d{1,3}(?:,\d{3})+(?![\d.]*,\d)|\d+)(?:\.\d*)?(?:e[-+]?\d+)?)"
)
# Rounding decides the step at which a solver stops, and pandas' version the name of a type.
COUNTED = "(?:iterations|passes|steps|epochs)"
UNSTEADY = re.compile(rf"{COUNTED} +[\d,]+|[\d,]+ (?:\w+ )?{COUNTED}|dtype: \w+", re.IGNORECASE)


def is_near(shown: str, found: str) -> bool:
    """Within 0.1%, or a unit in the last place shown, or 1e-5."""
    digits, _, exponent = shown.partition("e")
    unit = 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2])) if "." in digits else 0
    old, new = (float(number.replace(",", "")) for number in (shown, found))
    return abs(old - new) <= max(1e-3 * abs(old), 1.5 * unit, 1e-5)


def agree(shown: str, found: str) -> bool:
    """Whether two texts differ only in their spaces and as two machines' numbers may."""
    old, new = (NUMBER.split(UNSTEADY.sub("", text)) for text in (shown, found))
    return (
        len(old) == len(new)
        and all(a.split() == b.split() for a, b in zip(old[::2], new[::2], strict=True))
        and all(map(is_near, old[1::2], new[1::2]))
    )


def run_page(page: Path, scratch: Path) -> tuple[str, dict[Path, Path]]:
    """The page as its examples now make it, and the new file for each of its pictures."""
    text = page.read_text("utf-8")
    blocks = [
        (found["language"], found["code"], text.count("\n", 0, found.start("code")))
        for found in EXAMPLE.finditer(text)
    ]
    given, taken, folder = scratch / "blocks.json", scratch / "results.json", scratch / "empty"
    given.write_text(json.dumps(blocks))
    folder.mkdir()
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    settings = {"MPLBACKEND": "Agg", "COLUMNS": "100", "PYTHONUTF8": "1", "PATH": path}
    run = subprocess.run(
        [sys.executable, ROOT / ".ci" / "run_blocks.py", given, taken],
        cwd=folder, env=os.environ | settings, capture_output=True, text=True,
    )  # fmt: skip
    if run.returncode:
        raise RuntimeError(f"An example of {page.name} failed:\n{run.stderr}")
    results, pictures = iter(json.loads(taken.read_text())), {}

    def rewritten(example: re.Match[str]) -> str:
        result = next(results)
        if example["language"] == "console":
            return f"```console\n{result['printed']}\n```\n{example['pictures']}"
        parts = [f"```python\n{example['code']}```\n"]
        if result["printed"]:
            parts.append(f"```output\n{result['printed']}\n```\n")
        captions = iter(re.findall(r"!\[(.*)\]", example["pictures"]))
        for picture in result["pictures"]:
            kept = PICTURES / f"{page.stem.lower()}-{len(pictures) + 1}.png"
            pictures[kept] = Path(picture["path"])
            link = kept.relative_to(page.parent).as_posix()
            parts.append(f"![{next(captions, picture['caption'])}]({link})\n")
        return "\n".join(parts)

    return EXAMPLE.sub(rewritten, text), pictures


def pictures_of(page: Path) -> set[Path]:
    return set(PICTURES.glob(f"{page.stem.lower()}-[0-9]*.png"))


def description(picture: Path) -> str:
    with Image.open(picture) as image:
        return image.info["Description"]


def differences(shown: str, found: str) -> str:
    return "\n".join(unified_diff(shown.splitlines(), found.splitlines(), n=0, lineterm=""))


def rewrite(page: Path) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        text, pictures = run_page(page, Path(scratch))
        for unused in pictures_of(page) - set(pictures):
            unused.unlink()
        PICTURES.mkdir(exist_ok=True)
        for kept, made in pictures.items():
            shutil.copyfile(made, kept)
    page.write_text(text, "utf-8")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_shows_what_its_examples_give(page: Path, tmp_path: Path) -> None:
    shown, (found, pictures) = page.read_text("utf-8"), run_page(page, tmp_path)
    remedy = f"Stale: run `python .ci/examples.py {page.relative_to(ROOT)}`, and read the page."
    assert agree(shown, found), f"{remedy}\n{differences(shown, found)}"
    assert pictures_of(page) == set(pictures), remedy
    for kept, made in pictures.items():
        old, new = description(kept), description(made)
        assert agree(old, new), f"{remedy}\n{kept.name}\n{differences(old, new)}"
        assert kept.stat().st_size <= LARGEST_PICTURE, f"Draw less in {kept.name}."


class Tolerant(doctest.OutputChecker):
    def check_output(self, want: str, got: str, optionflags: int) -> bool:
        return agree(want.replace("<BLANKLINE>", ""), got)


@pytest.mark.parametrize("module", MODULES)
def test_docstrings_show_what_their_examples_give(
    module: str, tmp_path: Path, monkeypatch: pytest.MonkeyPatch
) -> None:
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "100")
    names: dict[str, Any] = {"jp": importlib.import_module("jaxpsy")}
    runner = doctest.DocTestRunner(Tolerant(), verbose=False)
    for test in doctest.DocTestFinder().find(importlib.import_module(module), globs=names):
        runner.run(test)
    assert runner.tries and not runner.failures


@pytest.mark.parametrize(
    ("shown", "found", "alike"),
    [
        ("a  0.988", "a 0.987", True),
        ("a  0.988", "a 0.985", False),
        ("[ 0.000 1.5]", "[-0.000 1.5]", True),
        ("2.1e-09", "3.4e-12", True),
        ("iterations  14", "iterations  15", True),
        ("1,000 people", "1,100 people", False),
        ("5 items", "6 items", False),
        ("item1001", "item1002", False),
        ("converged yes", "converged no", False),
        ("0.5", "0.5 0.5", False),
    ],
)
def test_only_rounding_is_forgiven(shown: str, found: str, alike: bool) -> None:
    assert agree(shown, found) == alike


if __name__ == "__main__":
    for named in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        rewrite(named)
        print(f"Rewrote {named.relative_to(ROOT)}")
