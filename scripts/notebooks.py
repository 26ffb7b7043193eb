#!/usr/bin/env python3
"""Execute notebooks through a real kernel, and store their outputs. With no names it takes them all."""

import argparse
import base64
import io
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image

FOLDER = Path(__file__).resolve().parents[1] / "notebooks"
_COLOURS = 64


def execute(path: Path) -> nbformat.NotebookNode:
    """The notebook with fresh outputs, and with nothing that changes from run to run or names this machine."""
    notebook = nbformat.read(path, as_version=4)
    metadata = dict(notebook.metadata)
    with tempfile.TemporaryDirectory() as folder:
        options = {"timeout": 1800, "record_timing": False, "coalesce_streams": True}
        NotebookClient(notebook, resources={"metadata": {"path": folder}}, **options).execute()
    notebook.metadata = nbformat.from_dict(metadata)
    for output in (output for cell in notebook.cells for output in cell.get("outputs", ())):
        if output.get("name") == "stderr":
            raise RuntimeError(f"{path.name} wrote to standard error:\n{output.text}")
        if "image/png" in output.get("data", {}):
            output.data["image/png"] = _smaller(output.data["image/png"])
    return notebook


def _smaller(picture: str) -> str:
    stream = io.BytesIO()
    Image.open(io.BytesIO(base64.b64decode(picture))).convert("RGB").quantize(_COLOURS, Image.Quantize.FASTOCTREE).save(
        stream, "png", optimize=True
    )
    return base64.b64encode(stream.getvalue()).decode()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="the start of a file's name, such as 03")
    parser.add_argument("--check", action="store_true", help="only run them, and write nothing")
    arguments = parser.parse_args()
    for name in arguments.names or [""]:
        for path in sorted(FOLDER.glob(f"{name}*.ipynb")) or sys.exit(f"no notebook's name starts with {name}"):
            notebook = execute(path)
            if not arguments.check:
                nbformat.write(notebook, path)
            print(path.name, flush=True)


if __name__ == "__main__":
    main()
