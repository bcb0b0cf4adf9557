"""Runs one page's blocks in this folder, and records what each printed and drew.

`python run_blocks.py blocks.json results.json` is started by examples.py, once for each page.
"""

import contextlib
import io
import json
import re
import subprocess
import sys
import textwrap
import types
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

WIDTH = 100
DOTS_PER_INCH = 90
COMMAND = re.compile(r"^\$ ((?:.*\\\n)*.*)", re.MULTILINE)


def tidy(text: str) -> str:
    """Long sentences are wrapped, as a terminal would do. Rows of tables are left whole."""
    lines = [line.rstrip() for line in text.splitlines()]
    return "\n".join(
        textwrap.fill(line, WIDTH, subsequent_indent="  ", break_on_hyphens=False)
        if len(line) > WIDTH and " " in line and "  " not in line
        else line
        for line in lines
    ).strip("\n")


def run_python(code: str, name: str, namespace: dict[str, Any]) -> str:
    """What the code printed, with jaxpsy's warnings in their places."""

    def show(message: Warning, category: type[Warning], *place: Any) -> None:
        ours = category.__module__.startswith("jaxpsy")
        print(f"{category.__name__}: {message}", file=sys.stdout if ours else sys.stderr)

    with contextlib.redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings():
        warnings.showwarning = show
        exec(compile(code, name, "exec"), namespace)
    return tidy(printed.getvalue())


def run_console(block: str) -> str:
    """The block's commands, each followed by what it wrote to either stream."""
    lines = []
    for command in COMMAND.findall(block):
        done = subprocess.run(
            ["bash", "-c", command], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
        )
        if done.returncode:
            sys.exit(f"$ {command}\n{done.stdout}")
        lines += [f"$ {command}", tidy(done.stdout)]
    return "\n".join(filter(None, lines))


def describe(figure: Any) -> Iterator[str]:
    """A figure's words, colours and the places of its marks, which no font or renderer changes."""
    import numpy as np
    from matplotlib.colors import to_hex

    def place(points: Any, transform: Any, ax: Any) -> str:
        points = np.ma.filled(np.ma.asarray(points, float), np.nan).reshape(-1, 2)
        points = (transform - ax.transAxes).transform(points)
        points = points[np.isfinite(points).all(axis=1)].clip(-1, 2)
        if not len(points):
            return ""
        summary = [points.min(axis=0), points.mean(axis=0), points.max(axis=0), points[0]]
        return " ".join(f"{value:.2f}" for value in np.ravel(summary))

    for ax in figure.axes:
        legend = ax.get_legend().get_texts() if ax.get_legend() else []
        yield from (ax.get_title(side) for side in ("left", "center", "right"))
        yield from (ax.get_xlabel(), ax.get_ylabel())
        yield from (text.get_text() for text in [*ax.texts, *legend])
        yield " ".join(f"{limit:.1e}" for limit in (*ax.get_xlim(), *ax.get_ylim()))
        for line in ax.lines:
            yield f"{to_hex(line.get_color())} {place(line.get_xydata(), line.get_transform(), ax)}"
        for patch in ax.patches:
            yield place(patch.get_path().vertices, patch.get_transform(), ax)
        for marks in ax.collections:
            if len(marks.get_transforms()):
                yield place(marks.get_offsets(), marks.get_offset_transform(), ax)
            elif paths := marks.get_paths():
                yield place(np.vstack([path.vertices for path in paths]), marks.get_transform(), ax)
        for image in ax.images:
            yield f"{image.get_array().mean():.2f} {image.get_array().std():.2f}"


def save_figures(stem: Path) -> list[dict[str, str]]:
    """Each open figure as a PNG of few colours, which carries its description."""
    if (pyplot := sys.modules.get("matplotlib.pyplot")) is None:
        return []
    from PIL import Image, PngImagePlugin

    saved = []
    for number in pyplot.get_fignums():
        figure, drawn, notes = pyplot.figure(number), io.BytesIO(), PngImagePlugin.PngInfo()
        figure.savefig(drawn, format="png", dpi=DOTS_PER_INCH, bbox_inches="tight")
        notes.add_text("Description", "\n".join(describe(figure)), zip=True)
        path = f"{stem}-{number}.png"
        image = Image.open(drawn).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE)
        image.save(path, optimize=True, pnginfo=notes)
        ax = figure.axes[0]
        against = " against ".join(filter(None, [ax.get_ylabel(), ax.get_xlabel()]))
        saved.append({"path": path, "caption": against or ax.get_title()})
    pyplot.close("all")
    return saved


def main(blocks: Path, results: Path) -> None:
    # As in a script, so that what the examples define can be pickled.
    script = sys.modules["__main__"] = types.ModuleType("__main__")
    found = []
    for at, (language, code, line) in enumerate(json.loads(blocks.read_text())):
        if language == "console":
            printed = run_console(code)
        else:
            printed = run_python("\n" * line + code, "the page", vars(script))
        found.append({"printed": printed, "pictures": save_figures(results.with_name(str(at)))})
    results.write_text(json.dumps(found))


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
