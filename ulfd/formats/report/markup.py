"""The pieces of an HTML page that needs no other file and runs no script. All text is escaped."""

import base64
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path

from matplotlib.figure import Figure

from ulfd.formats.atomic import write_text
from ulfd.formats.report import figures

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 1.5rem auto; padding: 0 1rem; color: #212529; }
header { padding: .2rem 1.2rem; border-left: .5rem solid; border-radius: .3rem; }
.accepted { background: #ebfbee; border-color: #2b8a3e; }
.rejected { background: #fff5f5; border-color: #c92a2a; }
h1 { margin: .6rem 0 0; } h2 { margin: 1.8rem 0 .4rem; }
th, td { text-align: left; vertical-align: top; padding: .15rem 1.2rem .15rem 0; overflow-wrap: anywhere; }
@media (min-width: 40rem) { th { white-space: nowrap; } } th { overflow-wrap: normal; }
img { max-width: 100%; } footer { margin-top: 2rem; color: #5c636a; }
"""


def write_page(path: Path, title: str, parts: Iterable[str]) -> None:
    """Write a page whose body is the pieces of HTML in `parts`."""
    head = (
        '<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">'
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">"
        f"<title>{escape(title)}</title><style>{_STYLE}</style>"
    )
    write_text(path, "\n".join([head, *parts, "</html>\n"]))


def paragraph(text: str) -> str:
    """The HTML of a paragraph of plain text."""
    return f"<p>{escape(text)}</p>"


def bullets(items: Sequence[str]) -> str:
    """The HTML of a bulleted list, or nothing if there are no items."""
    return "<ul>" + "".join(f"<li>{escape(item)}</li>" for item in items) + "</ul>" if items else ""


def table(rows: Iterable[tuple[str, str]]) -> str:
    """The HTML of a table whose rows each have a label and a text."""
    cells = "".join(f"<tr><th>{escape(key)}</th><td>{escape(text)}</td></tr>" for key, text in rows)
    return f"<table>{cells}</table>"


def picture(figure: Figure, description: str) -> str:
    """The HTML of a figure, embedded as a PNG. `description` stands in for it where it cannot be seen."""
    png = base64.b64encode(figures.png_bytes(figure)).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{png}">'
