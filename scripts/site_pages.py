"""The pages of the site that MkDocs makes from elsewhere: the README, the notebooks and the reference."""

import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import nbformat
from mkdocs.structure.files import File, Files

import jaxr3bp

ROOT = Path(__file__).resolve().parents[1]


def on_files(files: Files, config: Any) -> Files:
    for name, text in pages():
        files.append(File.generated(config, name, content=text))
    return files


def pages() -> Iterator[tuple[str, str]]:
    readme = (ROOT / "README.md").read_text().replace("](docs/", "](").replace("](notebooks)", "](notebooks/index.md)")
    yield "index.md", re.sub(r"\[(CITATION.cff)\]\(\1\)", r"`\1`", readme)
    listed = []
    for path in sorted((ROOT / "notebooks").glob("*.ipynb")):
        cells = nbformat.read(path, as_version=4).cells
        listed.append(f"1. [{cells[0].source.splitlines()[0].removeprefix('# ')}]({path.stem}.md)")
        yield f"notebooks/{path.stem}.md", "\n\n".join(block for cell in cells for block in as_markdown(cell))
    yield "notebooks/index.md", "# Notebooks\n\nEach is also in the folder `notebooks`, to run.\n\n" + "\n".join(listed)
    others = {"Taylor": jaxr3bp.Taylor} | {name: getattr(jaxr3bp.paper, name) for name in jaxr3bp.paper.__all__}
    yield "reference.md", reference("jaxr3bp", {name: getattr(jaxr3bp, name) for name in jaxr3bp.__all__} | others)
    yield (
        "reference-plot.md",
        reference("jaxr3bp.plot", {name: getattr(jaxr3bp.plot, name) for name in jaxr3bp.plot.__all__}),
    )


def as_markdown(cell: Any) -> Iterator[str]:
    if cell.cell_type == "markdown":
        yield re.sub(r"\$([^$]+)\$", plain_formula, cell.source)
        return
    yield f"```python\n{cell.source}\n```"
    for output in cell.outputs:
        if picture := output.get("data", {}).get("image/png"):
            yield f'<img alt="The picture that the code draws" src="data:image/png;base64,{picture}">'
        else:
            yield f"```text\n{(output.get('text') or output['data']['text/plain']).rstrip()}\n```"


def plain_formula(found: re.Match[str]) -> str:
    """The notebooks' formulas are short, so the site does without a maths library from the network."""
    text = re.sub(r"_(\w)", r"<sub>\1</sub>", found[1].replace("\\phi", "φ").replace("\\,", " "))
    return f"<i>{text}</i>"


def reference(title: str, names: dict[str, Any]) -> str:
    """A class shows the members that docs/api.md lists, since the others are internal."""
    manual, blocks = (ROOT / "docs" / "api.md").read_text().splitlines(), [f"# {title}"]
    for name, value in sorted(names.items(), key=lambda item: item[0].lower()):
        module = "jaxr3bp.model.systems" if isinstance(value, jaxr3bp.RTBP) else value.__module__
        blocks.append(f"::: {module}.{name}")
        if inspect.isclass(value):
            listed = {word for line in manual if re.search(rf"`{name}\b", line) for word in re.findall(r"`(\w+)", line)}
            methods = [
                key
                for key in dir(value)
                if inspect.isfunction(member := getattr(value, key, None)) or isinstance(member, property)
            ]
            blocks[-1] += f"\n    options:\n      members: {[key for key in methods if key in listed | {'__call__'}]}"
    return "\n\n".join(blocks)
