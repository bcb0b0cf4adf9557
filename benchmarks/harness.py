"""Times each contender in a fresh process, and writes a topic's page under docs/benchmarks."""

import importlib
import json
import os
import platform
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from importlib import metadata
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]
SHARED_DATA = ROOT.parent / "shared" / "data"
_EARLIER = "BENCHMARK_FILLS_THE_STORE"


@dataclass(frozen=True)
class Timing:
    """Seconds and megabytes of one contender, and what its job returned."""

    process: float  # from starting Python to the first result, in a later process
    cold: float  # that process's first call
    warm: float  # the median of its later calls, or the first where there are none
    peak_mb: float
    result: Any
    earlier: "Timing | None" = None  # the process that filled the store, if there was one

    @property
    def first(self) -> float:
        """The first call of the first process ever."""
        return (self.earlier or self).cold

    @property
    def first_process(self) -> float:
        return (self.earlier or self).process

    def cells(self) -> dict[str, str]:
        """The columns that every table shares."""
        return {
            "first ever s": figure(self.first),
            "later process s": figure(self.cold),
            "warm s": figure(self.warm),
            "peak MB": f"{self.peak_mb:,.0f}",
        }


def another(size: int) -> int:
    """`size`, or a little less in the process that fills the store, so that the next is new."""
    return size - 1 - size // 100 if os.environ.get(_EARLIER) else size


def measure(setup: Callable[..., Callable[[], Any]], *args: Any, repeats: int = 3) -> Timing:
    """Time a job in a process with an empty store, and again in one that finds that store.

    `setup(*args)` is a module-level function that imports, builds the data and returns the job.
    Its arguments and the job's result must suit JSON. A `setup` that leaves jaxpsy unimported is
    a peer's, which keeps nothing between processes, and its job runs in the second alone.
    """
    with tempfile.TemporaryDirectory() as store:
        environment = {"JAXPSY_CACHE_DIR": store}
        earlier = _process(setup, args, 0, environment | {_EARLIER: "1"})
        timing = _process(setup, args, repeats, environment)
    assert timing is not None
    timing = replace(timing, earlier=earlier)
    print(f"{setup.__name__}{args}: {timing.cells()}", file=sys.stderr)
    return timing


def _process(
    setup: Callable[..., Any], args: Sequence[Any], repeats: int, settings: Mapping[str, str]
) -> Timing | None:
    module = sys.modules[setup.__module__].__spec__
    assert module is not None, "run benchmarks with python -m"
    with tempfile.TemporaryDirectory() as folder:
        report = Path(folder) / "timing.json"
        request = json.dumps([module.name, setup.__name__, args, repeats, time.time(), str(report)])
        environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
        command = [sys.executable, "-m", __name__, request]
        subprocess.run(command, check=True, cwd=ROOT, env={**environment, **settings})
        return Timing(**json.loads(report.read_text())) if report.exists() else None


def measure_command(command: Sequence[str], environment: Mapping[str, str] | None = None) -> Timing:
    """Time a whole command once; the result is its standard output."""
    with tempfile.TemporaryFile("w+") as output:
        began = time.perf_counter()
        child = subprocess.Popen(
            command, stdout=output, cwd=ROOT, env={**os.environ, **(environment or {})}
        )
        _, status, usage = os.wait4(child.pid, 0)
        seconds = time.perf_counter() - began
        child.returncode = os.waitstatus_to_exitcode(status)
        if child.returncode:
            raise subprocess.CalledProcessError(child.returncode, command)
        output.seek(0)
        return Timing(seconds, seconds, seconds, usage.ru_maxrss / 1024, output.read())


def figure(value: float) -> str:
    """Three significant digits, without an exponent."""
    return f"{value:,.0f}" if abs(value) >= 100 else f"{float(f'{value:.3g}'):g}"


def ratio(peer: float, ours: float) -> str:
    """How many times faster we are."""
    return f"{figure(peer / ours)}×"


def table(rows: Sequence[Mapping[str, object]]) -> str:
    """Rows as a Markdown table."""
    columns = list(dict.fromkeys(name for row in rows for name in row))
    lines = [columns, ["---"] * len(columns)]
    lines += [[str(row.get(name, "")) for name in columns] for row in rows]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


def publish(topic: str, title: str, sections: Sequence[str], peers: Sequence[str] = ()) -> None:
    """Write docs/benchmarks/<topic>.md. `peers` are Python packages, or "name version"."""
    versions = [
        name if " " in name else f"{name} {metadata.version(name)}" for name in ("jax", *peers)
    ]
    footer = (
        f"Written by `python -m benchmarks.{topic}` on {os.cpu_count()} cores of an "
        f"{_processor()} with no GPU; Python {platform.python_version()}, {', '.join(versions)}."
    )
    page = "\n\n".join([f"# {title}", *(section.strip() for section in sections), footer]) + "\n"
    (ROOT / "docs" / "benchmarks" / f"{topic}.md").write_text(page)
    print(page)


def _processor() -> str:
    return _proc_field("/proc/cpuinfo", "model name")


def _proc_field(path: str, name: str) -> str:
    lines = Path(path).read_text().splitlines()
    return next(line.split(":")[1].strip() for line in lines if line.startswith(name))


def _serve(request: str) -> None:
    module, name, args, repeats, launched, report = json.loads(request)
    job = getattr(importlib.import_module(module), name)(*args)
    if os.environ.get(_EARLIER) and "jaxpsy" not in sys.modules:
        return
    seconds, process, result = [], 0.0, None
    for _ in range(1 + repeats):
        result = None  # so that the peak doesn't count two results
        began = time.perf_counter()
        result = job()
        seconds.append(time.perf_counter() - began)
        process = process or time.time() - launched
    timing = {
        "process": process,
        "cold": seconds[0],
        "warm": statistics.median(seconds[1:] or seconds),
        "peak_mb": int(_proc_field("/proc/self/status", "VmHWM").split()[0]) / 1024,
        "result": result,
    }
    Path(report).write_text(json.dumps(timing, default=lambda value: value.tolist()))


if __name__ == "__main__":
    _serve(sys.argv[1])
