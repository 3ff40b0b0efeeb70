"""What the search box can find: each page's sections, and each paper's numbered results."""

import re
from collections.abc import Iterator
from urllib.parse import quote

from ..judging import anchors
from . import prose
from .findings import Findings

_UNSEARCHED = re.compile(
    r'<(script|style|nav|svg|h1)\b.*?</\1>|<table class="cells".*?</table>|<img [^>]*>'
    r'|<details class="code".*?</details>|<p class="(?:byline|check)".*?</p>'
    r'|<div class="signature">.*?</div>',
    re.DOTALL,
)


def sections(key: str, page: str) -> Iterator[dict[str, str]]:
    """The words under each heading, without code and tables of numbers."""
    body = _UNSEARCHED.sub(" ", page[page.find("<main") : page.rfind("</main>")])
    parts = ["", "", *re.split(r'<h[23] id="([^"]*)">(.*?)</h[23]>', body)]
    for anchor, heading, text in zip(parts[::3], parts[1::3], parts[2::3], strict=True):
        url = f"{quote(key)}.html#{anchor}".removesuffix("#")
        yield {"url": url, "heading": prose.plain(heading), "text": prose.plain(text)[:20_000]}


def results(findings: Findings) -> Iterator[dict[str, str]]:
    """Each numbered result, leading to its table or first check, or to why it has none."""
    titles = {r["key"]: prose.plain(prose.inline(r["title"])) for r in findings.records}
    for paper, rows in findings.coverage.items():
        for row in rows:
            places = [(cells["report"], anchors.table(cells["table"])) for cells in row["cells"]]
            places += [(check["report"], anchors.claim(check["claim"])) for check in row["claims"]]
            if not places and not row["reason"]:
                continue
            key, anchor = places[0] if places else ("coverage", row["anchor"])
            yield {
                "group": findings.papers[paper].authors,
                "page": titles.get(key, "No check"),
                "url": f"{quote(key)}.html#{anchor}",
                "heading": row["name"],
                "text": prose.plain(prose.inline(row["statement"])),
                "result": row["name"],
            }
