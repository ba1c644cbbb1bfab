import re
from pathlib import Path

import wc_bayes
from inference import schema
from wc_bayes import analysis, report
from wc_bayes.settings import NAMES

ROOT = Path(__file__).parents[1]


def test_the_reference_has_every_public_name_and_setting():
    words = set(re.findall(r"`(\w+)", (ROOT / "docs" / "reference.md").read_text("utf-8")))
    assert {*wc_bayes.__all__, *analysis.__all__, *report.__all__, *NAMES} <= words


def test_links_lead_to_files():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for link in re.findall(r"\]\(([^)#:]+)[#)]", page.read_text("utf-8")):
            assert (page.parent / link).exists(), f"{page.name} links to {link}"


def test_the_written_schema_is_the_declared_one():
    page = (ROOT / "docs" / "format.md").read_text("utf-8")
    for place, keys in schema.table().to_numpy():
        assert f"| {place} | {keys} |" in page, "run `python -m inference.schema`"
