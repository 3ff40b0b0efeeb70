"""Markdown loses nothing: money is not maths, and what only looks like a tag is not one."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ivkit.workbook.pages import prose

WORDS = ["wage", "of", "a", "rises", "to", "and", "10%", "#1", "R&D", "(net)", "<", "="]
AMOUNTS = ["$5", "$6.50", "$1,200,", "$3k", "US$40", "($7)", "$8/hour", "$5-$9"]


@pytest.mark.parametrize(
    "text",
    [
        "A wage of $5 rises 10% overnight to $6",
        "From 5$ it rose 20% to 6$ in all",
        "It cost $5 (in US$), 3% more",
        "Prices in $ and 10% of wages in $ too",
        "price ($), share (%) and cost ($)",
        "Rated $$ or $$$ by guests",
        "Set $HOME/$USER and $PATH",
        "If a<b and c>d, write <your name> on List<int>",
        "An open <script> or <!-- hides nothing",
        "<table> is a tag",
        r"Broken $\frac{1}{$ TeX",
    ],
)
def test_text_arrives_as_typed(text):
    assert prose.plain(prose.markdown(text)) == prose.plain(prose.inline(text)) == text


@given(st.lists(st.sampled_from(WORDS + AMOUNTS), max_size=12))
def test_any_sentence_about_money_arrives_whole_beside_a_formula(words):
    sentence = " ".join(["The", *words])
    shown = prose.markdown(f"{sentence} for $x_1$")
    assert prose.plain(shown) == f"{sentence} for x1" and shown.count("<math") == 1


@pytest.mark.parametrize(
    ("text", "drawn"),
    [
        (r"$ \beta $ and $ x $", ["β", "x"]),
        ("the $n$th of $2 x$, $dx dy$ and $a$$b$", ["n", "2x", "dxdy", "a", "b"]),
        ("$t = $ 2", ["t="]),
        ("$5% + x$", ["5%+x"]),
        ("Then\n$$\na\n+ b\n$$\nfollows", ["a+b"]),
        (r"\begin{aligned}a &= 1\end{aligned}", ["a=1"]),
        (r"`$a` and `$b`, \$c\$", []),
    ],
)
def test_formulas_are_still_formulas(text, drawn):
    pieces = prose.markdown(text).split("<math")[1:]
    assert [prose.plain("<" + piece.partition("</math>")[0]) for piece in pieces] == drawn


def test_closed_tags_are_markup_except_in_a_title():
    assert "<b>bold</b>" in prose.markdown("Some <b>bold</b> words")
    for title in (prose.markdown("# 1. <b>bold</b>"), prose.inline("1. <b>bold</b>")):
        assert prose.plain(title) == "1. <b>bold</b>"


@pytest.mark.parametrize(
    ("written", "page"),
    [
        ("../../docs/data.md#top", "../docs/data.html#top"),
        ("../notebooks/guide/primer.ipynb", "../guide/primer.html"),
        ("https://example.org/a.md", "https://example.org/a.md"),
    ],
)
def test_links_to_sources_lead_to_their_pages(written, page):
    assert f'href="{page}"' in prose.markdown(f"[a]({written})")
