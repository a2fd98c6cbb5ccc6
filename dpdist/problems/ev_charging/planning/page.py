"""Building blocks of an HTML report: a single file that loads nothing and runs no script."""

import base64
from collections.abc import Iterable
from html import escape

_HEAD = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 16px/1.5 system-ui, sans-serif; color: #1b1f24; background: #fff;
       max-width: 58rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { margin-bottom: 0 } h2 { margin-top: 2.2rem; font-size: 1.25rem }
img { width: 100%; height: auto }
.table { overflow-x: auto; margin: 1rem 0 }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }
th, td { padding: .35rem .7rem; border-bottom: 1px solid #dde1e6; text-align: right;
         white-space: nowrap }
th:first-child, td:first-child { text-align: left }
th { font-size: .875rem; color: #57606a }
pre { font-size: .85rem; background: #f5f6f8; padding: 1rem; overflow-x: auto }
.notice, .warning { padding: .6rem 1rem; border-left: 4px solid }
.notice { background: #fdf0f0; border-color: #a4262c }
.warning { background: #fff8e5; border-color: #e69f00 }
.aside { color: #57606a; font-size: .9rem }
</style>"""


def page(title: str, body: Iterable[str]) -> str:
    top = f"<title>{title} (do not publish)</title>\n</head>\n<body>\n<h1>{title}</h1>"
    return "\n".join([_HEAD, top, *body, "</body>\n</html>\n"])


def notice(what_to_publish: str) -> str:
    """The notice that a report is confidential, ending with the HTML `what_to_publish`."""
    return (
        '<p class="notice"><strong>Confidential: this report can reveal individual drivers.'
        "</strong> (<em>This report is not private.</em> That is the technical term for figures "
        f"that no noise protects.) {what_to_publish}</p>"
    )


def bullets(sentences: Iterable[str], style: str = "") -> str:
    items = "".join(f"<li>{escape(sentence)}</li>\n" for sentence in sentences)
    return f'<ul class="{style}">\n{items}</ul>'


def paragraph(text: str, style: str = "") -> str:
    return f'<p class="{style}">{escape(text)}</p>'


def image(png: bytes, description: str) -> str:
    return f'<img alt="{description}" src="data:image/png;base64,{base64.b64encode(png).decode()}">'


def table(cells: list[list[str]]) -> str:
    rows = (
        "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row)
        for tag, row in zip(["th"] + ["td"] * len(cells), cells, strict=False)
    )
    return '<div class="table"><table>\n<tr>' + "</tr>\n<tr>".join(rows) + "</tr>\n</table></div>"
