"""Text from a problem or a file, made safe to show on a terminal, in a table or in a picture."""

import re

_UNSAFE = re.compile(
    "["
    r"\x00-\x08\x0b-\x1f\x7f-\x9f"  # the C0 and C1 controls, but for the tab and the line feed
    r"\u061c\u200e\u200f\u202a-\u202e\u2066-\u206f"  # marks that change the direction or the shaping of text
    r"\u2028\u2029"  # the separators of lines and of paragraphs
    r"\ud800-\udfff\ufffe\uffff"  # code points that UTF-8 or XML cannot hold
    "]"
)
_BREAK = re.compile(r"[\t\n][\t\n ]*")


def escaped(text: str) -> str:
    """With each control character written as Python writes it, as in `\\x1b`. Tabs and line feeds stay."""
    return _UNSAFE.sub(lambda found: ascii(found[0])[1:-1], text)


def one_line(text: str) -> str:
    """`escaped`, with a space for each tab or line feed, so that a name cannot pass for a line of ours."""
    return _BREAK.sub(" ", escaped(text))
