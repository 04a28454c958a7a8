"""Runs benchmarks, each in its own process, and rewrites their sections of docs/benchmarks.md."""

import argparse
import importlib
import os
import platform
import re
import subprocess
import sys
import tempfile
import warnings
from importlib.metadata import version
from pathlib import Path

HERE = Path(__file__).parent
DOCS = HERE.parent.parent / "docs"
THREADS = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
FIRST = ("strategy", "cold", "end_to_end", "scale", "diesel", "secant", "black_box", "control")


def heading():
    described = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", described.read_text()) if described.exists() else None
    packages = ", ".join(
        f"{name} {version(name)}" for name in ("casadi", "numpy", "scipy", "pyomo")
    )
    return f"""# Benchmarks

`python -m tests.benchmarks` regenerates this page. Name topics to run only those, and add `--full`
for long runs, such as the finest Navier-Stokes mesh. `--help` lists the options for folders of
test problems and data, and interpreters that have the rivals installed.

Each ratio is measured side by side in one run, with one BLAS thread. Baselines get the same NLP,
start and tolerance. Another job may have had the other core, and single times vary by a third.

Measured on {os.cpu_count()} cores of an {model[1] if model else platform.machine()}, with Python \
{platform.python_version()}, {packages}.
"""


def main():
    found = [path.stem.removeprefix("bench_") for path in sorted(HERE.glob("bench_*.py"))]
    topics = [*(t for t in FIRST if t in found), *(t for t in found if t not in FIRST)]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("topics", nargs="*", metavar="TOPIC", help=", ".join(topics))
    parser.add_argument("--nl", type=Path, help="folder of .nl files, with hs/ and bound/")
    parser.add_argument("--rockit", help="a Python interpreter that has rockit")
    parser.add_argument("--data", type=Path, help="folder with whtc.txt and tclab.txt")
    parser.add_argument("--release", help="a Python interpreter that has release b33980a")
    parser.add_argument("--yapss", help="a Python interpreter that has YAPSS")
    parser.add_argument("--full", action="store_true", help="include the long runs")
    parser.add_argument("--page", type=Path, default=DOCS / "benchmarks.md")
    parser.add_argument("--section", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    for topic in set(options.topics) - set(topics):
        parser.error(f"no topic {topic!r}; choose from {', '.join(topics)}")
    options.figures = options.page.parent / "figures"
    options.figures.mkdir(exist_ok=True)
    if options.section:
        warnings.simplefilter("ignore")  # failures belong in the tables
        module = importlib.import_module(f"tests.benchmarks.bench_{options.topics[0]}")
        options.section.write_text(module.run(options), encoding="utf-8")
        return
    passed_on = ("nl", "data", "rockit", "release", "yapss", "page")
    flags = [f"--{key}={value}" for key in passed_on if (value := vars(options)[key])]
    flags += ["--full"] * options.full
    for topic in options.topics or topics:
        with tempfile.TemporaryDirectory() as folder:
            file = Path(folder) / "section.md"
            command = [sys.executable, "-m", "tests.benchmarks", topic, f"--section={file}", *flags]
            subprocess.run(command, env={**os.environ, **THREADS}, check=True)
            section = file.read_text(encoding="utf-8").strip()
        print(section, end="\n\n", flush=True)
        old = options.page.read_text(encoding="utf-8") if options.page.exists() else ""
        parts = re.split(r"\n<!-- (\w+) -->\n", old)
        sections = {**dict(zip(parts[1::2], parts[2::2], strict=True)), topic: section}
        body = [f"<!-- {t} -->\n{sections[t].strip()}\n" for t in topics if t in sections]
        options.page.write_text("\n".join([heading(), *body]), encoding="utf-8")


if __name__ == "__main__":
    main()
