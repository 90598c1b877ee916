"""Run the tutorials in this interpreter, and store their output.

python tutorials/run.py                     all of them
python tutorials/run.py choose_a_sampler    only those named
python tutorials/run.py --check             at small budgets, storing nothing
"""

import argparse
import os
import re
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import nbformat
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError
from nbformat import NotebookNode

HERE = Path(__file__).resolve().parent
CELL_SECONDS = 1800  # far beyond the longest cell: it only ends a run that hangs

# The start of an absolute path under a usual root, or under a folder that this run uses.
FOLDERS = (HERE.parent, Path.home(), Path(sys.prefix), Path(tempfile.gettempdir()))
ROOTS = {"/home", "/Users", "/tmp", "/usr", "/var", "/opt"} | {str(f) for f in FOLDERS if f.name}
MACHINE_PATH = re.compile(rf"(?<![\w/.])(?:{'|'.join(map(re.escape, ROOTS))})(?![\w-])\S*")
COLOUR = re.compile(r"\x1b\[[\d;]*m")


def execute(path: Path, quick: bool) -> NotebookNode:
    """The notebook with fresh output, and without metadata that differs from run to run."""
    notebook = nbformat.read(path, as_version=4)
    # A backend from the shell would take the figures out of the notebook.
    env = {k: v for k, v in os.environ.items() if k not in ("ISOPT_QUICK", "MPLBACKEND")}
    env |= {"ISOPT_QUICK": "1"} if quick else {}
    # With no folders to search, the only kernel is that of this interpreter.
    manager = AsyncKernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    client = NotebookClient(
        notebook, manager, timeout=CELL_SECONDS, record_timing=False, store_widget_state=False
    )
    client.coalesce_streams = True
    with tempfile.TemporaryDirectory() as folder:
        if os.name == "posix":  # private sockets, in place of open ports
            manager.transport, manager.ip = "ipc", str(Path(folder) / "kernel")
        client.execute(env=env, cwd=folder, cleanup_kc=True)
    notebook.metadata.language_info.pop("version", None)
    return notebook


def faults(notebook: NotebookNode) -> Iterator[str]:
    """What a reader should not find in the output."""
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            place = f"In [{cell.execution_count}]"
            if output.get("name") == "stderr":
                yield f"{place} wrote to stderr:\n{output.text}"
            texts = [v for kind, v in output.get("data", {}).items() if kind.startswith("text/")]
            if found := MACHINE_PATH.search("\n".join([output.get("text", ""), *texts])):
                yield f"{place} shows a path of this machine: {found.group()}"


def run(path: Path, check: bool) -> bool:
    """Whether the notebook ran cleanly. One that did not keeps its stored output."""
    began = time.monotonic()
    try:
        notebook = execute(path, quick=check)
        found = list(faults(notebook))
    except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
        found = [COLOUR.sub("", str(error))]
    if not found and not check:
        nbformat.write(notebook, path)
    verdict = "FAILED" if found else "ok"
    print(f"{path.name}: {verdict} in {time.monotonic() - began:.0f} s", *found, sep="\n")
    return not found


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", help="notebooks in this folder; the default is all")
    parser.add_argument("--check", action="store_true", help="set ISOPT_QUICK=1, and store nothing")
    arguments = parser.parse_args()

    notebooks = {path.stem: path for path in sorted(HERE.glob("*.ipynb"))}
    names = [Path(name).stem for name in arguments.names] or list(notebooks)
    if unknown := [name for name in names if name not in notebooks]:
        parser.error(f"no notebook is named {unknown[0]}. Choose from: {', '.join(notebooks)}")
    failures = sum(not run(notebooks[name], arguments.check) for name in names)
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
