"""Pieces of HTML. Every string that comes in as text is escaped here."""

import base64
import io
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

_STYLE = """
body { margin: 0; background: #f4f6f8; color: #1c2530; overflow-wrap: anywhere;
  font: 15px/1.5 system-ui, -apple-system, "Segoe UI", Roboto, sans-serif }
main { max-width: 1120px; margin: 0 auto; padding: 32px 20px }
h1 { margin: 0; font-size: 28px; line-height: 1.25 }
h2 { margin: 36px 0 12px; font-size: 20px }
h3 { margin: 0 0 4px; font-size: 15px }
p { margin: 6px 0 }
.lead, figcaption, dt, th, footer { color: #566170 }
.tiles { display: flex; flex-wrap: wrap; gap: 14px; margin: 20px 0 14px }
.tiles dd { margin: 0; font-size: 24px; font-weight: 600; white-space: nowrap }
.cards { display: grid; grid-template-columns: 1fr 1fr; gap: 14px }
.card, .tiles div { min-width: 0; margin: 0; padding: 14px 18px; background: #fff;
  border: 1px solid #dde2e8; border-radius: 8px; break-inside: avoid }
.tiles div { flex: 1 1 130px; min-width: min-content }
.wide { grid-column: 1 / -1 }
main > .card { margin-top: 20px }
.verdict { margin-bottom: 16px; border-left: 4px solid #2468a8 }
.scroll { overflow-x: auto }
.note { margin: 10px 0; padding: 6px 12px; background: #fff6ea; border-left: 3px solid #d9600f }
img { display: block; max-width: 100%; margin: 0 auto }
figcaption, footer, dt { font-size: 13px }
figcaption { margin-top: 6px }
footer { margin-top: 24px }
table { width: 100%; border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: 4px 0 4px 14px; text-align: right; white-space: nowrap }
th { font-size: 13px; font-weight: 400 }
td { border-top: 1px solid #e8ecf0 }
th:first-child, td:first-child { padding-left: 0; text-align: left; white-space: normal;
  min-width: 8em }
@media (max-width: 760px) { .cards { grid-template-columns: 1fr } .wide img { min-width: 720px } }
@media print { body { background: none } }
"""
#: The page runs no script and fetches nothing.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def document(title: str, parts: Iterable[str]) -> str:
    body = "\n".join(parts)
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"{text('title', title)}\n<style>{_STYLE}</style>\n</head>\n"
        f"<body>\n<main>\n{body}\n</main>\n</body>\n</html>\n"
    )


def element(tag: str, parts: Iterable[str], kind: str = "") -> str:
    opening = f'{tag} class="{kind}"' if kind else tag
    return f"<{opening}>{''.join(parts)}</{tag}>"


def text(tag: str, content: str, kind: str = "") -> str:
    visible = "".join(c if c.isprintable() else repr(c)[1:-1] for c in content)
    return element(tag, [escape(visible)], kind)


def tiles(figures: dict[str, str]) -> str:
    cells = (element("div", [text("dt", k), text("dd", v)]) for k, v in figures.items())
    return element("dl", cells, "tiles")


def table(
    title: str, heading: Sequence[str], rows: Iterable[Sequence[str]], wide: bool = True
) -> str:
    lines = [element("tr", (text("th", cell) for cell in heading))]
    lines += [element("tr", (text("td", cell) for cell in row)) + "\n" for row in rows]
    return element(
        "div", [text("h3", title), element("table", lines)], f"card {'wide ' * wide}scroll"
    )


def picture(figure: Any, title: str, caption: str, wide: bool = False) -> str:
    """As an image, an SVG picture can run no script, and its styles and ids stay its own."""
    svg = io.BytesIO()
    figure.savefig(svg, format="svg", dpi=144, metadata={"Date": None, "Creator": None})
    source = "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()
    image = f'<img alt="{escape(title)}" src="{source}">'
    parts = [text("h3", title), element("div", [image], "scroll"), text("figcaption", caption)]
    return element("figure", parts, "card wide" if wide else "card") + "\n"
