"""Runs every notebook, or those named, and stores its outputs with no timestamps."""

import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

HERE = Path(__file__).parent

for path in [HERE / name for name in sys.argv[1:]] or sorted(HERE.glob("*.ipynb")):
    print(path.name, flush=True)
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(
        notebook, timeout=1200, record_timing=False, resources={"metadata": {"path": HERE}}
    ).execute()
    nbformat.write(notebook, path)
