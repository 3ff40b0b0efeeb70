"""Keep a source's comments from running.

jupytext writes a magic as a comment, and so reads some comments as magics: ``# rm outliers.csv``
would delete the file. Such comments are masked while jupytext reads, and unmasked afterwards.
"""

import contextlib
import json
import re
import tomllib
from pathlib import Path

SETTINGS = "jupytext.toml"
_MASK = "\ue000"  # of Unicode's private area, so in nobody's text
_COMMENT = re.compile(r"(\s*# ?)(.*)")
_EXPLICIT = re.compile(r"\s*(\w+\s*=\s*)?(%+[A-Za-z]|![^\s!])")  # %time f(), x = !dir


def masked(text: str, pair: Path) -> str:
    """The source, with a mask on each comment that jupytext would wrongly run."""
    lines = text.split("\n")
    suspects = _suspects(lines)
    saved = _code_lines(pair) if suspects else set()
    for position, (marker, rest) in suspects.items():
        line = lines[position].strip()
        # jupytext's default saves a magic under one #, and a comment that looks like it under two.
        saved_as_comment = line in saved and f"# {line}" not in map(str.strip, lines)
        saved_as_code = rest.strip() in saved and rest.lstrip().startswith(("!", "#"))
        if saved_as_comment or not (_EXPLICIT.match(rest) or saved_as_code):
            lines[position] = f"{marker}{_MASK}{rest}{_MASK}"
    return "\n".join(lines)


def unmasked(source: str) -> str:
    """A cell of the masked source, as it was written."""
    return source.replace(_MASK, "")


def disagreement(code: str, text: str, source: Path) -> str:
    """Advice if JupyterLab would not run the `code` that ivkit reads in a source's `text`."""
    lines = text.split("\n")
    ours = set(map(str.strip, code.split("\n")))
    for position, (_, rest) in _suspects(lines).items():
        line, settings = lines[position].strip(), _settings(source)
        if settings is None or rest.lstrip().startswith("#"):
            continue
        literal = False
        with contextlib.suppress(OSError, ValueError):
            literal = tomllib.loads(settings.read_text("utf-8-sig")).get("comment_magics") is False
        if literal and line not in ours and rest.strip() in ours:
            return f"JupyterLab takes the magic `{line}` for a comment. Write it without the #."
        if not literal and line in ours and rest.strip() not in ours:
            return (
                f"JupyterLab would run the comment `{line}`. Add `comment_magics = false` to "
                f"{settings}."
            )
    return ""


def _suspects(lines: list[str]) -> dict[int, tuple[str, str]]:
    """The comments that jupytext takes for magics, by position: each one's marker, and the rest."""
    from jupytext.magics import is_magic

    found = {}
    for position, line in enumerate(lines):
        comment = _COMMENT.fullmatch(line)
        if comment and is_magic(line, "python", explicitly_code=True):
            found[position] = comment[1], comment[2]
    return found


def _code_lines(pair: Path) -> set[str]:
    """The stripped lines of an .ipynb's code; none if it is absent or damaged."""
    try:
        cells = json.loads(pair.read_bytes())["cells"]
        code = "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
    except (OSError, ValueError, LookupError, TypeError):
        return set()
    return set(map(str.strip, code.split("\n")))


def _settings(source: Path) -> Path | None:
    """The file that pairs a source in JupyterLab, if there is one."""
    candidates = (folder / SETTINGS for folder in source.parents)
    return next((path for path in candidates if path.is_file()), None)
