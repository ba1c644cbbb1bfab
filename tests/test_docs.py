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


def test_links_lead_to_files_and_their_sections():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for link, section in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text("utf-8")):
            assert (target := page.parent / link if link else page).exists(), f"{page.name} links to {link}"
            titles = re.findall("^#+ (.*)", target.read_text("utf-8"), re.MULTILINE) if section else [""]
            assert section in [re.sub(r"[^\w -]", "", one).lower().replace(" ", "-") for one in titles], (page, section)


def test_the_written_schema_is_the_declared_one():
    page = (ROOT / "docs" / "format.md").read_text("utf-8")
    for place, keys in schema.table().to_numpy():
        assert f"| {place} | {keys} |" in page, "run `python -m inference.schema`"
