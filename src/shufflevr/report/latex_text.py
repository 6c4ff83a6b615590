"""A user's text for pdflatex, with no package loaded."""

import re
import unicodedata

from shufflevr.support.terminal.messages import warn

_ESCAPES = {sign: f"\\{sign}" for sign in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After \\ or a rule, these would be read as its options.
    "[": "{[}",
    "*": "{*}",
}
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0327",
        "`'^~=u.\"rHvdc",
        strict=True,
    )
)
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"
# pylatexenc also knows commands that need a package or another font encoding.
_NEEDS_NO_PACKAGE = re.compile(
    r"\{\\(ss|ae|AE|oe|OE|[oOlLij]|ensuremath\{\\(pm|leq|geq|neq|approx|infty|nabla|ell)\}"
    r"|text(e[nm]dash|quote(dbl)?(left|right)|degree|times|div|mu|(left|right)arrow|section|euro"
    r"|ellipsis|(one|two|three)superior|onehalf|periodcentered|sterling|copyright))\}"
)


def _character(sign: str) -> str:
    """pdflatex stops at a character that its fonts lack, so none but ASCII is written."""
    if sign.isascii():
        return _ESCAPES.get(sign, sign if sign.isprintable() else " ")
    letter, *marks = list(unicodedata.normalize("NFD", sign))
    if letter.isascii() and marks and all(mark in _ACCENTS for mark in marks):
        for mark in marks:
            letter = f"\\{_ACCENTS[mark]}{{{letter}}}"
        return letter
    from pylatexenc.latexencode import unicode_to_latex

    keys = {"replacement_latex_protection": "braces-all", "unknown_char_warning": False}
    command = str(unicode_to_latex(sign, **keys))
    if _NEEDS_NO_PACKAGE.fullmatch(command) or sign in _GREEK:
        return command
    code = f"U+{ord(sign):04X}"
    name = unicodedata.name(sign, code).lower()
    warn(
        f"plain LaTeX has no {name}, so its tables show [{code}]. Rename what holds it.", once=True
    )
    return f"{{[}}{code}]"


def escape(text: str, *, math: bool = False) -> str:
    text = unicodedata.normalize("NFC", text)
    parts = re.split(r"(\$[^$]+\$)", text) if math else [text]
    return "".join(
        part if k % 2 else "".join(map(_character, part)) for k, part in enumerate(parts)
    )
