"""Commands, written so that the user's shell takes them as they are."""

import re
import shlex
import sys
from collections.abc import Iterable

_NEEDS_NO_QUOTES = re.compile(r"[\w+=:./\\-]+")


def command_line(words: Iterable[str]) -> str:
    if sys.platform != "win32":
        return shlex.join(words)
    return " ".join(map(_for_windows, words))


def _for_windows(word: str) -> str:
    """Double quotes are the ones that both cmd and PowerShell know."""
    return word if _NEEDS_NO_QUOTES.fullmatch(word) else '"' + word.replace('"', '""') + '"'
