"""TeX as MathML, which browsers draw with no script and no network."""

import re
from xml.etree.ElementTree import Element, tostring

from latex2mathml.converter import convert_to_element

_TIGHT = set("|‖/′″⊤")  # never spaced like a binary operator
_OPERATORS = {"~": "∼", ";": ";", ":": ":", "′": "′", "″": "″"}  # the converter makes these letters
_BEFORE_A_SIGN = set("=<>≤≥≈→∼([{,;⟨")
_FUNCTIONS = {"sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "log", "ln", "det"}
_FENCES = set("()[]{}|‖⟨⟩⌊⌋⌈⌉")


def mathml(tex: str, display: str) -> str:
    """Convert `tex`; `display` is ``"inline"`` or ``"block"``."""
    # In a notebook's `$5%$` the sign is per cent: as TeX's comment it would hide what follows.
    tex = re.sub(r"(?<!\\)%", r"\\%", tex)
    # The converter knows split and align*, but not their synonym.
    tex = re.sub(r"(\\(?:begin|end))\{aligned\}", r"\1{split}", tex)
    tex = re.sub(r"\\arg\s*(?:\\,)?\\(min|max)(?![a-z])", r"\\operatorname{arg\1}", tex)
    for kind, left, right in [("p", "(", ")"), ("b", "[", "]")]:  # so that the brackets stretch
        tex = tex.replace(rf"\begin{{{kind}matrix}}", rf"\left{left}\begin{{matrix}}")
        tex = tex.replace(rf"\end{{{kind}matrix}}", rf"\end{{matrix}}\right{right}")
    root = convert_to_element(tex, display=display)
    root.attrib.pop("xmlns", None)
    for node in root.iter():
        if node.text:
            node.text = re.sub(r"&#x([0-9A-Fa-f]+);", lambda code: chr(int(code[1], 16)), node.text)
    for node in list(root.iter()):
        _space_like_tex(node)
    return tostring(root, encoding="unicode", short_empty_elements=False)


def _space_like_tex(parent: Element) -> None:
    """Mend the places where the converter's output and a browser's defaults differ from TeX."""
    if parent.tag in ("msup", "msubsup") and parent[-1].text in ("′", "″"):
        # The prime's glyph is raised already, so it follows its base instead of sitting above it.
        if parent.tag == "msubsup":
            base = Element("msub")
            base.extend(parent[:2])
            parent[:2] = [base]
        parent.tag = "mrow"
    previous = ""
    for node in parent:
        text = node.text or ""
        if node.tag in ("mi", "mo") and text in _OPERATORS:
            node.tag, node.text = "mo", _OPERATORS[text]
        if node.tag == "mi" and re.fullmatch("[Α-Ω]", text):
            node.set("mathvariant", "normal")
        if node.tag == "mi" and text in _FUNCTIONS:
            node.tag = "mo"
        if node.tag == "mo":
            if "minsize" in node.attrib:
                node.attrib |= {"stretchy": "true", "symmetric": "true"}
            elif text in _FENCES and node.get("stretchy") != "true":
                node.set("stretchy", "false")
            if text == "^" and parent.tag == "mover" and parent[0].tag == "mi":
                node.text = "ˆ"
                node.set("stretchy", "false")
            if len(text) > 1 and text.isalpha():
                node.attrib |= {"lspace": "0.1em", "rspace": "0.17em"}
            if text in _TIGHT or (text in ("−", "+", "±") and previous in _BEFORE_A_SIGN):
                node.attrib |= {"lspace": "0", "rspace": "0.1em" if text in "′″" else "0"}
        previous = node.text or ""
