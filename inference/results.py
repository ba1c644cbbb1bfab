"""Writing a study's tables into the docs."""

import re
from pathlib import Path

import pandas as pd

ROOT = Path(__file__).parents[1]
RESULTS = ROOT / "docs" / "results.md"
IMAGES = ROOT / "docs" / "images"
RECIPES = ROOT / "models"


def publish(name: str, table: pd.DataFrame, caption: str = "") -> None:
    """Print the table, and put it between the markers of that name."""
    rows = [list(table.columns), ["---"] * table.shape[1], *table.to_numpy().tolist()]
    text = "\n".join("| " + " | ".join(_cell(value) for value in row) + " |" for row in rows)
    text += f"\n\n{caption}" if caption else ""
    print(f"\n{text}", flush=True)
    block = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    page, found = block.subn(lambda match: f"{match[1]}{text}\n\n{match[2]}", RESULTS.read_text("utf-8"))
    if not found:
        raise LookupError(f"{RESULTS.name} has no marker <!-- {name} -->")
    RESULTS.write_text(page, "utf-8")


def _cell(value: object) -> str:
    if not isinstance(value, float):
        return str(value)
    return "" if pd.isna(value) else f"{value:,.0f}" if 100 <= abs(value) < 1e7 else f"{value:.3g}"
