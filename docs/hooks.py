"""Put the stored notebooks into the site, and typeset mathematics as MathML.

Browsers draw MathML themselves, so the site needs no script from elsewhere and can be read offline.
"""

import html
import re
from pathlib import Path

import nbformat
from latex2mathml.converter import convert
from mkdocs.structure.files import File
from nbconvert import MarkdownExporter

NOTEBOOKS = Path(__file__).parents[1] / "notebooks"
FORMULA = re.compile(r'<(span|div) class="arithmatex">\s*\\[(\[](.*?)\\[)\]]\s*</\1>', re.DOTALL)


def on_files(files, config):
    for path in sorted(NOTEBOOKS.glob("*.ipynb")):
        notebook = nbformat.read(path, as_version=4)
        for output in (output for cell in notebook.cells for output in cell.get("outputs", ())):
            if "text/html" in output.get("data", ()):  # which would else look like the prose
                output.data["text/html"] = f'<div class="output">{output.data["text/html"]}</div>'
        text, resources = MarkdownExporter().from_notebook_node(notebook, {"unique_key": path.stem})
        pages = {f"{path.stem}.md": text.replace("](../docs/", "](../")}
        for name, content in (pages | resources["outputs"]).items():
            files.append(File.generated(config, f"notebooks/{name}", content=content))
    return files


def on_page_markdown(markdown, **_):
    """The sources link to the notebooks' files, which suits a reader of the repository."""
    return re.sub(r"\]\((?:\.\./)?([\w/-]+)\.ipynb\)", r"](\1.md)", markdown)


def on_page_content(content, **_):
    def typeset(match):
        return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")

    return FORMULA.sub(typeset, content)
