"""What MkDocs does to make a site of the manual's plain Markdown.

It adds the README, the changelog and the generated reference as pages. It copies each file of the project that a page
links to, and it turns formulas into MathML, which browsers draw without scripts or a network.
"""

import html
import os
import re
import runpy
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File

DOCS = Path(__file__).resolve().parent.parent
ROOT = DOCS.parent
# The pages that lie outside docs/, with their names on the site.
OUTSIDE = {ROOT / "README.md": "index.md", ROOT / "CHANGELOG.md": "changelog.md"}
LINK = re.compile(r"(?<=\]\()(?!\w+://)[^)#\s]+")
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_files(files, config):
    pages = {Path(file.abs_src_path).resolve(): file.src_uri for file in files.documentation_pages()} | OUTSIDE

    def put(name, content):
        if earlier := files.get_file_from_path(name):
            files.remove(earlier)
        files.append(File.generated(config, name, content=content))

    def relinked(link, source):
        """The link from the page `source`, as it must be on the site."""
        target = (source.parent / link).resolve()
        if not target.is_file():
            raise PluginError(f"{source.relative_to(ROOT)} links to {link}, which does not exist.")
        if target.is_relative_to(DOCS) and not target.is_relative_to(DOCS / "tools"):
            name = target.relative_to(DOCS)
        elif not (name := OUTSIDE.get(target)):
            # As a text file it is shown and not downloaded. The mark at its start tells the browser that it is UTF-8.
            name = f"source/{target.relative_to(ROOT)}.txt"
            put(name, target.read_text("utf-8").encode("utf-8-sig"))
        return os.path.relpath(name, Path(pages[source]).parent)

    for source, name in pages.items():
        put(name, LINK.sub(lambda link, source=source: relinked(link[0], source), source.read_text("utf-8")))
    for name, write in runpy.run_path(str(DOCS / "tools/reference.py"))["PAGES"].items():
        put(f"reference/{name}.md", write())
    return files


def on_page_content(content, **_):
    def drawn(match):
        return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")

    return FORMULA.sub(drawn, content)
