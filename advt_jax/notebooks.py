"""Tables for Jupyter. Every entry is escaped, since names come from users."""

import html
from collections.abc import Iterable


def table(caption: str, headings: Iterable[object], rows: Iterable[Iterable[object]]) -> str:
    def line(tag: str, entries: Iterable[object]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(str(entry))}</{tag}>" for entry in entries) + "</tr>"

    # The classes keep MathJax from reading dollar signs as formulas.
    return (
        f'<table class="tex2jax_ignore mathjax_ignore"><caption>{html.escape(caption)}</caption>'
        f"<thead>{line('th', headings)}</thead><tbody>{''.join(line('td', row) for row in rows)}</tbody></table>"
    )


def folded(title: str, content: str) -> str:
    """HTML that opens on a click."""
    return f'<details style="margin-left: 2em"><summary>{html.escape(title)}</summary>{content}</details>'
