"""The README and docs/, as the tests read them."""

import re
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\b[^\n]*\n(.*?)^```", page.read_text(), re.M | re.S)


def titled_files():
    text = "".join(page.read_text() for page in PAGES)
    return dict(re.findall(r'^```\w+ title="([^"]+)"\n(.*?)^```', text, re.M | re.S))


def save_titled_files(folder):
    for name, text in titled_files().items():
        (folder / name).write_text(text)


def table_rows(page, heading):
    """The cells of each row, in the tables whose header has this heading."""
    for table in re.findall(r"(?:^\|.*\n)+", page.read_text(), re.M):
        header, _, *rows = (
            [c.strip() for c in line.split("|")[1:-1]] for line in table.splitlines()
        )
        if any(heading in cell for cell in header):
            yield from (dict(zip(header, row, strict=False)) for row in rows)
