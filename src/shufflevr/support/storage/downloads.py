"""Fetch a file, and put it in its place only once it is whole and has passed a check."""

import ssl
import sys
from collections.abc import Callable
from pathlib import Path

from shufflevr.support.errors import InputError
from shufflevr.support.storage.files import atomic_path
from shufflevr.support.terminal.progress import is_watched
from shufflevr.support.terminal.redact import redact


def fetch(url: str, target: Path, check: Callable[[Path], None], advice: str) -> Path:
    """Download a file, which `check` may refuse with InputError. `advice` ends any error."""
    import pooch

    download = pooch.HTTPDownloader(progressbar=is_watched(), timeout=30)
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        print(f"Downloading {target.name}", file=sys.stderr)
        with atomic_path(target) as scratch:
            download(url, str(scratch), None)
            check(scratch)
        return target
    except ValueError:
        cause = "what came back is not the published file"
    except OSError as error:
        cause = _cause(error)
    raise InputError(f"{target.name} could not be downloaded: {cause}. {advice}")


def _cause(error: BaseException) -> str:
    """requests wraps the reason in several layers, of which the innermost says it best."""
    layers = [error]
    while inner := layers[-1].__cause__ or layers[-1].__context__:
        layers.append(inner)
    reason = redact(getattr(layers[-1], "strerror", None) or layers[-1])[:200].rstrip(".")
    if any(isinstance(layer, ssl.SSLError) for layer in layers):
        return f"TLS failed ({reason}); behind a proxy, set REQUESTS_CA_BUNDLE to its certificate"
    return reason or type(error).__name__
