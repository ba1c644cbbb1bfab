"""Writing a study's tables into the docs."""

import re
from pathlib import Path

import pandas as pd

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
IMAGES = DOCS / "images"
RECIPES = ROOT / "models"


def show(table: pd.DataFrame, caption: str = "") -> str:
    """Print the table in Markdown, and return that text."""
    rows = [list(table.columns), ["---"] * table.shape[1], *table.to_numpy().tolist()]
    text = "\n".join("| " + " | ".join(_cell(value) for value in row) + " |" for row in rows)
    text += f"\n\n{caption}" if caption else ""
    print(f"\n{text}", flush=True)
    return text


def publish(name: str, table: pd.DataFrame, caption: str = "") -> None:
    """Print the table, and put it between the markers of that name in a page of docs/, or else the README."""
    text = show(table, caption)
    block = re.compile(rf"(<!-- {re.escape(name)} -->\n).*?(<!-- end -->)", re.DOTALL)
    for path in [*sorted(DOCS.glob("*.md"), key=lambda path: (path.name == "results.md", path)), ROOT / "README.md"]:
        page, found = block.subn(lambda match: f"{match[1]}{text}\n\n{match[2]}", path.read_text("utf-8"))
        if found:
            path.write_text(page, "utf-8")
            return
    raise LookupError(f"no page of {DOCS.name}/ has the marker <!-- {name} -->")


def _cell(value: object) -> str:
    if not isinstance(value, float):
        return str(value)
    return "" if pd.isna(value) else f"{value:,.0f}" if 100 <= abs(value) < 1e7 else f"{value:.3g}"
