"""Run the studies, each in a process of its own with one BLAS thread, and print their tables."""

import argparse
import os
import re
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGE = ROOT / "docs" / "benchmarks.md"
THREADS = ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"]
QUICK = {  # each study's arguments for a short run, if it has one
    "peers": ["--quick"],
    "limits": ["--quick"],
    "tables": ["--quick"],
    "reliability": ["--quick"],
    "recourse": ["--quick"],
    "size": ["--quick"],
    "syntax": ["--quick"],
    "stopping": ["--quick"],
    "scaling": ["--quick"],
    "calibration": ["normal-quantile", "cvar-3", "--seeds", "3"],
    "credit": ["--samples", "5000"],
    "paper": None,
}


def run(study, arguments):
    """Show a study's output as it comes. Return it, or None if the study fails."""
    command = [sys.executable, "-u", "-m", f"benchmarks.{study}", *arguments]
    environment = os.environ | dict.fromkeys([*THREADS, "PYTHONUTF8"], "1")
    lines = []
    with subprocess.Popen(
        command, cwd=ROOT, env=environment, stdout=subprocess.PIPE, encoding="utf-8"
    ) as child:
        for line in child.stdout:
            print(line, end="", flush=True)
            lines.append(line)
    return None if child.returncode else "".join(lines).strip()


def filled(page, study, tables):
    """The page, with `tables` between the study's marker lines, if it has any."""
    marked = re.compile(f"^(<!-- {study} -->)$.*?^(<!-- /{study} -->)$", re.DOTALL | re.MULTILINE)
    return marked.sub(lambda match: f"{match[1]}\n\n{tables}\n\n{match[2]}", page)


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("studies", nargs="*", help=f"of {', '.join(QUICK)}; with none, all")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--quick", action="store_true", help="short runs, to see that they work")
    mode.add_argument("--write", action="store_true", help="put the tables in docs/benchmarks.md")
    options = parser.parse_args()
    if unknown := [study for study in options.studies if study not in QUICK]:
        parser.error(f"no study is called {unknown[0]!r}: choose from {', '.join(QUICK)}")

    failed = []
    for study in options.studies or QUICK:
        print(f"\n## {study}\n", flush=True)
        arguments, began = QUICK[study] if options.quick else [], time.perf_counter()
        if arguments is None:
            print("Skipped: it has no quick form.")
            continue
        tables = run(study, arguments)
        print(f"\n{study} took {time.perf_counter() - began:.0f} s.", file=sys.stderr)
        if tables is None:
            failed.append(study)
        elif options.write:
            PAGE.write_text(filled(PAGE.read_text("utf-8"), study, tables), "utf-8")
    if failed:
        sys.exit(f"These studies failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
