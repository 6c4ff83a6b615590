"""Keep passwords out of everything that is printed or uploaded."""

import re
from typing import Any, TextIO

_CREDENTIALS = re.compile(r"(?<=://)[^\s]*@")
_IN_QUERY = re.compile(r"\b(password|passwd|pwd|token)=[^\s&;'\"]+", re.I)


def redact(text: object) -> str:
    """Hide the credentials of every network URI in a text."""

    def hide(match: re.Match[str]) -> str:
        return match[0] if match[0].startswith("/") else "***@"  # a path may contain @

    return _IN_QUERY.sub(r"\1=***", _CREDENTIALS.sub(hide, str(text)))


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
