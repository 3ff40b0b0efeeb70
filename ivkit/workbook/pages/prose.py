"""Markdown with $maths$ as HTML. What only looks like maths or like a tag stays as it was typed."""

import html
import re
from typing import Any

import mistune
import pygments
from pygments.formatters import HtmlFormatter
from pygments.lexers import get_lexer_by_name
from pygments.util import ClassNotFound

from .maths import mathml

_BODY = r"(?:(?!\n\s*\n)[^`])+?"
_DISPLAYED = (
    rf"(?<![\\$])\$\$(?!\$){_BODY}(?<!\$)\$\$(?!\$)|\\\\\[{_BODY}\\\\\]"
    r"|\\begin\{(?P<environment>[a-z]+\*?)\}[^`]+?\\end\{(?P=environment)\}"
)
_INLINE = r"\$(?:\\[\s\S]|[^$\\`])+\$|\\\\\(.+?\\\\\)"
_ATTRIBUTE = r"""open|controls|autoplay|loop|hidden|[\w:-]+\s*=\s*(?:"[^"]*"|'[^']*'|[^\s>]+)"""
_TAG = re.compile(rf"</?([a-zA-Z]\w*)(?:\s+(?:{_ATTRIBUTE}))*\s*/?>")
_UNPAIRED = {"br", "hr", "img", "source", "p", "li", "tr", "td", "th", "div", "details", "center"}


def markdown(source: str) -> str:
    """A document as HTML. Links to notebooks and to the manual lead to their pages."""
    return _together(str(_parser(_Renderer(source))(source)))


def inline(source: str) -> str:
    """One line, such as a title: it has no paragraphs or lists, and a tag in it is text."""
    renderer = _Renderer("")
    tokens = _parser(renderer).inline(source.strip(), {"ref_links": {}})
    return _together(renderer.render_tokens(tokens, mistune.BlockState()))


def plain(markup: str) -> str:
    """The words of some HTML."""
    spaced = re.sub(r"</(?:p|t[dh]|li|d[dt]|h\d|pre|summary)>|<br>", " ", markup)
    return " ".join(html.unescape(re.sub("<[^>]+>", "", spaced)).split())


def highlight(code: str, language: str = "python") -> str:
    """A block of code, coloured if Pygments knows its language."""
    try:
        lexer = get_lexer_by_name(language)
    except ClassNotFound:
        lexer = get_lexer_by_name("text")
    style = "highlight command" if lexer.name == "Bash" else "highlight"  # a long command wraps
    return str(pygments.highlight(code, lexer, HtmlFormatter(cssclass=style)))


class _Renderer(mistune.HTMLRenderer):
    def __init__(self, source: str) -> None:
        super().__init__(escape=False)
        self._source = source

    def render_token(self, token: dict[str, Any], state: mistune.BlockState) -> str:
        if token["type"] == "heading" and token["attrs"]["level"] == 1:
            return self.heading(_Renderer("").render_tokens(token["children"], state), 1)
        text = super().render_token(token, state)
        return f'<div class="scroll text">{text}</div>' if token["type"] == "table" else text

    def maths(self, source: str, display: str) -> str:
        tex = re.sub(r"^(\$\$?|\\\\[(\[])|(\$\$?|\\\\[)\]])$", "", source)
        try:
            drawn = mathml(tex, display)
        except Exception:  # the converter has many error types and no base
            return f'<span class="failed" title="Not valid TeX">{html.escape(source)}</span>'
        return drawn if display == "inline" else f'<span class="equation">{drawn}</span>'

    def heading(self, text: str, level: int, **_: Any) -> str:
        anchor = "-".join(re.findall(r"\w+", plain(text).lower()))
        return f'<h{level} id="{anchor}">{text}</h{level}>\n'

    def link(self, text: str, url: str, title: str | None = None) -> str:
        if ":" not in url:
            url = re.sub(r"^\.\./(?=(\.\./)*docs/)|(?<=^\.\./)notebooks/", "", url)
            url = re.sub(r"\.(ipynb|md)(?=$|#)", ".html", url)
        return super().link(text, url, title)

    def block_code(self, code: str, info: str | None = None) -> str:
        return highlight(code, (info or "text").split()[0])

    def inline_html(self, text: str) -> str:
        return text if self._is_markup(text) else html.escape(text)

    def block_html(self, text: str) -> str:
        return f"{text}\n" if self._is_markup(text.lstrip()) else self.paragraph(inline(text))

    def _is_markup(self, text: str) -> bool:
        """A tag is one that the source also closes; `a<b and c>d` and `<your name>` are not."""
        if not (self._source and (tag := _TAG.match(text))):
            return text.startswith("<!--") and "-->" in text
        return tag[1].lower() in _UNPAIRED or f"</{tag[1]}>" in self._source


def _parser(renderer: _Renderer) -> mistune.Markdown:
    plugins = ["strikethrough", "table", "url", "task_lists", "def_list"]
    parser = mistune.create_markdown(renderer=renderer, plugins=plugins)
    # A displayed formula passes whole, though one of its lines may begin as a list does.
    parser.block.register("displayed", _DISPLAYED, _keep_whole, before="fenced_code")
    parser.inline.register("displayed", _DISPLAYED, _formula, before="escape")
    parser.inline.register("formula", _INLINE, _formula, before="escape")
    return parser


def _keep_whole(_: Any, found: re.Match[str], state: mistune.BlockState) -> int:
    state.add_paragraph(found[0])
    return found.end()


def _formula(_: Any, found: re.Match[str], state: mistune.InlineState) -> int | None:
    display = "block" if found.lastgroup == "displayed" else "inline"
    following = state.src[found.end() : found.end() + 1]
    if display == "inline" and found[0][0] == "$" and _is_money(found[0], following):
        return None
    state.append_token({"type": "maths", "raw": found[0], "attrs": {"display": display}})
    return found.end()


def _is_money(source: str, following: str) -> bool:
    """Whether two dollar signs are currency, or a shell's variables, and not a formula's ends."""
    body = source[1:-1]
    if following.isdigit() and "\\" not in body:  # $5-$6
        return True
    if re.search(r"[\\^_=]", body):  # TeX, unless it runs from an amount up to the next formula
        return bool(re.fullmatch(r"\d.*[^=]\s", body, re.DOTALL))
    lopsided = body[0].isspace() != body[-1].isspace()
    words = r"(\d.*)?\s\(?[A-Za-z]{2}|.*[a-z]{3} [a-z]{3}"
    return lopsided or bool(re.match(rf"[,;)/]|\.\s|.*[(/:]$|{words}", body, re.DOTALL))


def _together(text: str) -> str:
    """A line may not break between a short formula and the punctuation that touches it."""
    touching = r'\(?<math display="inline">(?:(?!</math>).)*</math>[),.;:]*'
    return re.sub(touching, lambda found: f'<span class="together">{found[0]}</span>', text)
