"""Digests that identify content: of files, of values and of our own code."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import xxhash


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


def digest_bytes(content: bytes | memoryview) -> str:
    return xxhash.xxh3_128_hexdigest(content)


def digest_values(*values: Any) -> str:
    """Hash anything that JSON can hold."""
    return digest_bytes(json.dumps(values, sort_keys=True).encode())


def digest_code(*parts: str) -> str:
    """Hash the named modules and subpackages of shufflevr."""
    package = Path(__file__).parents[2]
    patterns = [pattern for part in parts for pattern in (f"{part}.py", f"{part}/**/*.py")]
    return digest_files(path for pattern in patterns for path in sorted(package.glob(pattern)))
