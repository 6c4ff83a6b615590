"""Keep passwords out of everything that is printed or uploaded."""

import re

_CREDENTIALS = re.compile(r"(?<=://)[^\s]*@")
_IN_QUERY = re.compile(r"\b(password|passwd|pwd|token)=[^\s&;'\"]+", re.I)


def redact(text: object) -> str:
    """Hide the credentials of every network URI in a text."""

    def hide(match: re.Match[str]) -> str:
        return match[0] if match[0].startswith("/") else "***@"  # a path may contain @

    return _IN_QUERY.sub(r"\1=***", _CREDENTIALS.sub(hide, str(text)))
