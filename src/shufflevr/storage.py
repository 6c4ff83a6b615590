"""Where cached files live, how content is identified, and how files are written whole."""

import json
import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import platformdirs
import xxhash

# The wheel carries these inside the package; a checkout has them at the top.
_PACKAGE = Path(__file__).resolve().parent
_HOME = _PACKAGE if (_PACKAGE / "conf").is_dir() else _PACKAGE.parents[1]
CONF, EXAMPLES = _HOME / "conf", _HOME / "examples"


def cache_root() -> Path:
    return Path(os.environ.get("SHUFFLEVR_CACHE") or platformdirs.user_cache_dir("shufflevr"))


def digest_files(paths: Iterable[Path]) -> str:
    """Hash the files' content, so that a renamed or copied file keeps its identity."""
    digest = xxhash.xxh3_128()
    for path in paths:
        if path.is_dir():  # the names count too, as a folder such as label=1 holds data
            parts = sorted(file for file in path.rglob("*") if file.is_file())
            names = [file.relative_to(path).as_posix() for file in parts]
            digest.update(digest_values(names, digest_files(parts)).encode())
            continue
        with path.open("rb") as file:
            while chunk := file.read(1 << 18):
                digest.update(chunk)
            digest.update(file.tell().to_bytes(8, "little"))
    return digest.hexdigest()


def digest_bytes(content: bytes) -> str:
    return xxhash.xxh3_128_hexdigest(content)


def digest_values(*values: Any) -> str:
    """Hash anything that JSON can hold."""
    return digest_bytes(json.dumps(values, sort_keys=True).encode())


def digest_code(*parts: str) -> str:
    """Hash the named modules and subpackages of shufflevr."""
    package = Path(__file__).parent
    patterns = [pattern for part in parts for pattern in (f"{part}.py", f"{part}/**/*.py")]
    return digest_files(path for pattern in patterns for path in sorted(package.glob(pattern)))


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` only if the block ends normally."""
    scratch = path.with_name(f".{uuid.uuid4().hex[:12]}.part{path.suffix}")
    try:
        yield scratch
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with atomic_path(path) as scratch:
        scratch.write_text(text, encoding="utf-8", errors="backslashreplace", newline="\n")


def write_json(path: Path, content: Any) -> None:
    write_text(path, json.dumps(content, indent=2, allow_nan=False) + "\n")


def read_json(path: Path) -> Any:
    return json.loads(path.read_text(encoding="utf-8"))
