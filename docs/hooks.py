"""MkDocs hooks, so that the same pages read well in the repository and on the site."""

import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parent.parent


def on_files(files, config):
    """The README is the home page, and each script of the gallery gets a page."""
    home = (ROOT / "README.md").read_text("utf-8").replace("(docs/", "(").replace('"docs/', '"')
    home = re.sub(r"\[([^]]+)\]\([A-Z][\w.]+\)", r"\1", home)  # Files beside the README
    files.append(File.generated(config, "index.md", content=home))
    for script in sorted(ROOT.glob("gallery/*.py")):
        page = f"# {script.name}\n\n![](../images/{script.stem}.png)\n\n"
        page += f"```python\n{script.read_text('utf-8')}```\n"
        file = File.generated(config, f"gallery/{script.stem}.md", content=page)
        file.inclusion = type(file.inclusion).NOT_IN_NAV
        files.append(file)
    for notebook in sorted(ROOT.glob("gallery/*.ipynb")):
        files.append(File.generated(config, f"gallery/{notebook.name}", abs_src_path=str(notebook)))
    return files


def on_page_markdown(markdown, **context):
    markdown = re.sub(r"\(\.\./(gallery/\w+\.ipynb)\)", r"(\1)", markdown)
    return re.sub(r"\(\.\./(gallery/\w+)\.py\)", r"(\1.md)", markdown)
