"""report.html: the Markdown report as one file, with its figures inside."""

import base64
import html
from pathlib import Path

from markdown_it import MarkdownIt

_STYLE = """
body { font: 15px/1.4 system-ui, sans-serif; color: #222; background: white;
       max-width: 78em; margin: 0.7em auto; padding: 0 1em; overflow-wrap: break-word }
h1 { font-size: 1.35em; margin: 0.3em 0 } h2 { font-size: 1.1em; margin: 1em 0 0.2em }
p { margin: 0.35em 0 } table + p { font-size: 0.85em; color: #555 }
img { display: block; max-width: 100%; margin: auto }
pre { white-space: pre-wrap; background: #f4f4f4; padding: 0.4em; margin: 0 }
table { border-collapse: collapse; display: block; overflow-x: auto; font-size: 0.9em }
th, td { border-bottom: 1px solid #ddd; padding: 0.15em 0.7em; text-align: left }
"""


def markdown_to_html(markdown: str, folder: Path) -> str:
    """Convert Markdown to HTML, and embed the figures from `folder` that it shows."""
    parser = MarkdownIt("commonmark", {"html": False}).enable("table")
    tokens = parser.parse(markdown)
    for image in (child for t in tokens for child in t.children or () if child.type == "image"):
        content = base64.b64encode((folder / str(image.attrs["src"])).read_bytes())
        image.attrs["src"] = f"data:image/png;base64,{content.decode()}"
    return str(parser.renderer.render(tokens, parser.options, {}))


def standalone_html(title: str, markdown: str, folder: Path) -> str:
    return (
        f'<!doctype html>\n<html lang="en">\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{html.escape(title)}</title>\n<style>{_STYLE}</style>\n"
        f"{markdown_to_html(markdown, folder)}</html>\n"
    )
