"""How long the command takes to start, beside the imports that any JAX program pays for."""

import statistics
import sys

from benchmarks import harness

REPEATS = 7
COMMANDS = {
    "import jax": ["-c", "import jax"],
    "jaxpsy --help": ["-m", "jaxpsy", "--help"],
    "jaxpsy calibrate --help": ["-m", "jaxpsy", "calibrate", "--help"],
    "import jaxpsy": ["-c", "import jaxpsy"],
    "from jaxpsy import calibrate, score": ["-c", "from jaxpsy import calibrate, score"],
}


def main() -> None:
    rounds = [
        {name: harness.measure_command([sys.executable, *rest]) for name, rest in COMMANDS.items()}
        for _ in range(1 + REPEATS)
    ][1:]
    seconds = {name: statistics.median(one[name].process for one in rounds) for name in COMMANDS}
    rows = [
        {
            "command": f"`{name}`",
            "process s": harness.figure(seconds[name]),
            "peak MB": f"{rounds[0][name].peak_mb:,.0f}",
            "time / `import jax`": f"{seconds[name] / seconds['import jax']:.2f}",
        }
        for name in COMMANDS
    ]
    method = (
        f"Each time is that of a whole new process: the median of {REPEATS}, taken in turns, after "
        "one that fills Python's cache of byte code."
    )
    harness.publish("start", "Starting", [method, harness.table(rows)])


if __name__ == "__main__":
    main()
