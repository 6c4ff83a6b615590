"""The named data sets: where their files come from and how they are recognised."""

import hashlib
import os
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from shufflevr.data.files import read_file, unpacked
from shufflevr.data.spec import DataSpec, Table
from shufflevr.support.errors import InputError
from shufflevr.support.storage.cache import cache_root
from shufflevr.support.storage.downloads import fetch
from shufflevr.support.terminal.redact import redact, require_credentials

_LIBSVM = "https://www.csie.ntu.edu.tw/~cjlin/libsvmtools/datasets/"
_FASHION = (
    "https://github.com/zalandoresearch/fashion-mnist/raw/"
    "b2617bb6d3ffa2e429640350f613e3291e10b141/data/fashion/"
)
_PACKED = ("", ".gz", ".bz2", ".xz")


@dataclass(frozen=True)
class Source:
    """One file. Copies are often packed anew, so each is known by its unpacked content."""

    name: str
    content_sha256: str | None = None
    packed_md5: str | None = None  # of the publisher's own archive, where no more is known


@dataclass(frozen=True)
class Entry:
    url: str
    sources: tuple[Source, ...]
    shape: tuple[int, int]
    subfolder: str = ""


_W8A = "6a9fa8fd5f524303240a5db07d4b3d4a51e8b7b4b20a914105d8e3e8c81640f2"
_IJCNN1 = Source("ijcnn1.t.bz2", "e7b0bbd518641980dc322746c6bc59d019d3153934e6258e48f9d8cfae2c4bb8")
_IMAGES = Source(
    "train-images-idx3-ubyte.gz", "c59f468a2f672dc815687fe0f83887768d799fd8a3f3276145d20f83aa44d888"
)
_CLASSES = Source(
    "train-labels-idx1-ubyte.gz", "bad3541b69d912435c50bb6ba87bec294ff4f6a2e1246121d8633921760443d9"
)
_A9A = Source("a9a", "f5d5ffd8d865ff41328e7ee043e4b020816914ff6843ff15b98905ddbedce906")
_MUSHROOMS = Source("mushrooms", "f39a4eb628dc61a7d43760815b061c9e497aa728ce1ad8bde57a09ef6043b538")
_COVTYPE = Source("covtype.libsvm.binary.scale.bz2", packed_md5="d95f45e15c284005c2c7a4c82e4be102")
_RCV1 = Source("rcv1_train.binary.bz2", packed_md5="1aeda848408e621468c0fe6944d9382f")
# Where the content's checksum is not known, its shape stands in.
CATALOGUE = {
    "w8a": Entry(_LIBSVM + "binary/", (Source("w8a", _W8A),), (49_749, 300)),
    "ijcnn1": Entry(_LIBSVM + "binary/", (_IJCNN1,), (91_701, 22)),
    "a9a": Entry(_LIBSVM + "binary/", (_A9A,), (32_561, 123)),
    "mushrooms": Entry(_LIBSVM + "binary/", (_MUSHROOMS,), (8_124, 112)),
    "covtype": Entry(_LIBSVM + "binary/", (_COVTYPE,), (581_012, 54)),
    "rcv1": Entry(_LIBSVM + "binary/", (_RCV1,), (20_242, 47_236)),
    "real_sim": Entry(_LIBSVM + "binary/", (Source("real-sim.bz2"),), (72_309, 20_958)),
    "news20": Entry(_LIBSVM + "multiclass/", (Source("news20.bz2"),), (15_935, 62_061)),
    "fashion_mnist": Entry(_FASHION, (_IMAGES, _CLASSES), (60_000, 784), "fashion-mnist"),
}


def download_folder() -> Path:
    return cache_root() / "downloads"


def locate(spec: DataSpec, data_dir: Path, *, download: bool) -> list[Path]:
    """Return the files of a named set, fetching those that are missing if that is allowed."""
    entry, paths = CATALOGUE[spec.name], []
    folders = [data_dir / entry.subfolder, data_dir, download_folder() / entry.subfolder]
    for source in entry.sources:
        stem = source.name.removesuffix(".gz").removesuffix(".bz2")
        candidates = [folder / (stem + suffix) for folder in folders for suffix in _PACKED]
        found = next((path for path in candidates if path.is_file()), None)
        address, mark, query = (spec.url or entry.url).partition("?")
        url = f"{address.rstrip('/')}/{source.name}{mark}{query}"
        advice = f"Fetch {redact(url)} and put it at {folders[0] / source.name}, or set data_dir."
        if found is None and not download:
            raise InputError(f"{source.name} was not found, and download is off. {advice}")
        if found is None:
            require_credentials("dataset.url", url)
            if not url.lower().startswith(("http://", "https://")):
                raise InputError(
                    "dataset.url must start with https:// or http://. For a folder on this "
                    "machine, set data_dir instead."
                )
            nearest = next(folder for folder in (data_dir, *data_dir.parents) if folder.exists())
            folder = folders[0] if os.access(nearest, os.W_OK) else folders[-1]
            check = partial(_check_download, spec.name, source)
            found = fetch(url, folder / source.name, check, advice)
        paths.append(found)
    return paths


def _check_download(name: str, source: Source, path: Path) -> None:
    if source.packed_md5:
        _check_archive(name, source, path)
    if source.content_sha256 is None:
        _check_shape(name, Path(source.name), read_file(path, DataSpec(name=name)))
    else:
        _checked_content(name, source, path)


def _checked_content(name: str, source: Source, path: Path) -> bytes:
    with unpacked(path) as file:
        content = file.read()
    if hashlib.sha256(content).hexdigest() != source.content_sha256:
        raise _not_published(name, path, "its checksum differs")
    return content


def _check_archive(name: str, source: Source, path: Path) -> None:
    """A mirror may serve it unpacked, or packed in another way than bzip2."""
    content = path.read_bytes()
    digest = hashlib.md5(content, usedforsecurity=False).hexdigest()
    if content.startswith(b"BZh") and digest != source.packed_md5:
        raise _not_published(name, path, "its checksum differs")


def _not_published(name: str, path: Path, evidence: str) -> InputError:
    return InputError(
        f"{path} is not the published {name} file: {evidence}. "
        "Remove it and fetch it again, or read it with dataset=file."
    )


def _check_shape(name: str, path: Path, table: Table) -> None:
    if table.X.shape != (shape := CATALOGUE[name].shape):
        raise _not_published(name, path, f"its shape is {table.X.shape}, not {shape}")


def read_named(name: str, paths: list[Path]) -> Table:
    entry = CATALOGUE[name]
    files = zip(entry.sources, paths, strict=True)
    contents = [
        _checked_content(name, source, path) for source, path in files if source.content_sha256
    ]
    if name == "fashion_mnist":
        # IDX files: a header that the checksum vouches for, then one byte per value.
        pixels = np.frombuffer(contents[0], np.uint8, offset=16).reshape(entry.shape)
        labels = np.frombuffer(contents[1], np.uint8, offset=8)
        return Table(pixels, labels, ["pixels/255"], 1 / 255)
    table = read_file(paths[0], DataSpec(name=name))
    _check_shape(name, paths[0], table)
    return table
