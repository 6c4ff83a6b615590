"""This checkout and the last release side by side, each with a cache of its own."""

import atexit
import io
import os
import subprocess
import sys
import tarfile
import tempfile
from functools import cache
from pathlib import Path

RELEASE = "fc2fccc"
ROOT = Path(__file__).resolve().parents[1]


class Checkout:
    def __init__(self, root: Path, cache_folder: Path) -> None:
        self.root = root
        self.environment = {"PYTHONPATH": str(root / "src"), "SHUFFLEVR_CACHE": str(cache_folder)}

    def command(self, *arguments: str) -> list[str]:
        return [sys.executable, str(self.root / "train.py"), *arguments, "download=false"]


@cache
def both() -> dict[str, Checkout]:
    from shufflevr.data.catalogue import download_folder

    os.environ.setdefault("SHUFFLEVR_DATA", str(download_folder()))
    scratch = tempfile.TemporaryDirectory()
    atexit.register(scratch.cleanup)
    folder = Path(scratch.name)
    archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder / "release", filter="data")
    caches = Path(os.environ.get("BENCHMARK_CACHES", folder))  # if kept, nothing compiles again
    return {
        "release": Checkout(folder / "release", caches / "its cache"),
        "ours": Checkout(ROOT, caches / "our cache"),
    }
