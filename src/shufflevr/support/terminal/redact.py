"""The one place that removes credentials, and the home folder's path, from what leaves the process.

Credentials are the user and password of a URI, and the value of each parameter in its query.
"""

import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from functools import cache
from pathlib import Path
from typing import Any, TextIO

from shufflevr.support.errors import InputError

MASK = "***"
# A password may hold any character, but a bare host or an IP address, then a path, is none.
_USER_AND_PASSWORD = re.compile(r"(?<=://)(?![^\s/:@]*/|[\d.]{7,}:\d+/)(?:(?!://)\S)+(?=@)")
# HTTP libraries quote a URL from its path on. A local file's name may hold a question mark.
_QUERY = re.compile(
    r"""(?:(?<!sqlite)(?<!file)://[^\s?#'"]*\?|(?<!\S)/[^\s?#'"]*\?(?=\S*=))"""
    r"""((?:[^\s'"]|'(?=\w))*[^\s'",.)\]])"""
)
_VALUE = re.compile(r"(?:^|&)(?:[^&=]*=(?=[^&=]))?([^&]+)")


def credentials_in(text: str) -> list[tuple[int, int]]:
    """Return where each begins and ends, in order. Those that overlap are joined."""
    spans = [found.span() for found in _USER_AND_PASSWORD.finditer(text)]
    for query in _QUERY.finditer(text):
        offset = query.start(1)
        spans += [(offset + v.start(1), offset + v.end(1)) for v in _VALUE.finditer(query[1])]
    joined: list[tuple[int, int]] = []
    for start, end in sorted(spans):
        if joined and start <= joined[-1][1]:
            start, earlier_end = joined.pop()
            end = max(end, earlier_end)
        joined.append((start, end))
    return joined


def redact(text: object, mask: Callable[[str], str] = lambda _: MASK) -> str:
    """Replace the credentials of every URI in a text."""
    text = str(text)
    for start, end in reversed(credentials_in(text)) if "/" in text else ():
        text = text[:start] + mask(text[start:end]) + text[end:]
    return text


def require_credentials(key: str, text: str) -> None:
    """Refuse the value of a key if it holds a URI that has been redacted."""
    if any(text[start:end] == MASK for start, end in credentials_in(text)):
        raise InputError(f"{key} was stored without its credentials. Add {key}=... with them.")


def without_home(text: str, mask: Callable[[str], str] = lambda _: "~") -> str:
    """Replace the home folder's path, which names the author."""
    return _home_pattern(Path.home()).sub(lambda found: mask(found[0]), text)


@cache
def _home_pattern(home: Path) -> re.Pattern[str]:
    folders = {each for each in (home, home.resolve()) if each.name}
    spellings = {text for each in folders for text in (str(each), each.as_posix())}
    either = "|".join(map(re.escape, sorted(spellings, key=len, reverse=True))) or "(?!)"
    return re.compile(rf"(?<![\w.-])(?:{either})(?![\w-]|\.\w)")


def anonymous(value: Any) -> Any:
    """Return a text, or nested lists and dicts of them, as it may be stored."""
    if isinstance(value, dict):
        return {key: anonymous(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(map(anonymous, value))
    is_a_candidate = isinstance(value, str) and ("/" in value or "\\" in value)
    return without_home(redact(value)) if is_a_candidate else value


class Redacting:
    """A stream that hides credentials, whichever library writes to it."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        # Hydra puts this line before every error of a job. Our own message says all there is.
        if not text.startswith("Error executing job with overrides"):
            self._stream.write(redact(text))
        return len(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


@contextmanager
def redacting_output() -> Iterator[None]:
    """Hide credentials in all that the block prints."""
    stdout: Any = Redacting(sys.stdout)
    stderr: Any = Redacting(sys.stderr)
    with redirect_stdout(stdout), redirect_stderr(stderr):
        yield
