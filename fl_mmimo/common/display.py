"""How results show in a notebook."""

import html
from collections.abc import Sequence

MOST_ROWS = 60


def html_table(heading: str, titles: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    """A table under a heading. Users' text stays text, and a long table is cut short."""

    def line(tag: str, cells: Sequence[object]) -> str:
        texts = (f"{c:.4g}" if isinstance(c, float) else "" if c is None else str(c) for c in cells)
        return f"<tr>{''.join(f'<{tag}>{html.escape(text)}</{tag}>' for text in texts)}</tr>"

    lines = [line("th", titles), *(line("td", row) for row in rows[:MOST_ROWS])] if rows else []
    if len(rows) > MOST_ROWS:
        lines.append(line("td", [f"and {len(rows) - MOST_ROWS:,} more"]))
    return f"<b>{html.escape(heading)}</b><table>{''.join(lines)}</table>"
