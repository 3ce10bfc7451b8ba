"""Make text from a problem or a file safe to show on a terminal, in a table or in a picture.

Messages and reports quote names that socpkit did not write. A control character in such a name could move the
terminal's cursor, reverse the text after it or corrupt an SVG file, and a line feed could start a line that seems to
be socpkit's own. Such characters are shown as escape sequences instead.
"""

import re

_UNSAFE_CHARACTER = re.compile(
    "["
    r"\x00-\x08\x0b-\x1f\x7f-\x9f"  # the C0 and C1 controls, except the tab and the line feed
    r"\u061c\u200e\u200f\u202a-\u202e\u2066-\u206f"  # marks that change the direction or the shaping of text
    r"\u2028\u2029"  # the separators of lines and of paragraphs
    r"\ud800-\udfff\ufffe\uffff"  # code points that UTF-8 or XML cannot hold
    "]"
)
_BREAK_AND_INDENT = re.compile(r"[\t\n][\t\n ]*")


def escaped(text: str) -> str:
    r"""Return `text` with each unsafe character written as Python would, such as `\x1b`. Tabs and line feeds stay."""
    return _UNSAFE_CHARACTER.sub(_escape_sequence, text)


def one_line(text: str) -> str:
    """Return `text` escaped, with one space for each tab or line feed and the white space that follows it."""
    return _BREAK_AND_INDENT.sub(" ", escaped(text))


def _escape_sequence(character: re.Match[str]) -> str:
    quoted = ascii(character[0])
    return quoted[1:-1]
