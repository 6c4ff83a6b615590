"""Open a user's file, whatever it is called, and hand it to the reader for its content."""

import bz2
import gzip
import itertools
import lzma
import re
import tempfile
import tokenize
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from shufflevr.data import binary, limits, signatures
from shufflevr.data.columns import to_table
from shufflevr.data.delimited import read_delimited
from shufflevr.data.frame import Frame
from shufflevr.data.label_column import Purpose
from shufflevr.data.libsvm import is_row, looks_like_libsvm, read_libsvm
from shufflevr.data.spec import DataSpec, Table
from shufflevr.data.text import text_blocks
from shufflevr.data.typed import looks_like_arff, read_arff, read_parquet
from shufflevr.errors import InputError, suggest
from shufflevr.progress import progress_bar

_NPY, _ZIP = b"\x93NUMPY", b"PK\x03\x04"
_BINARY: dict[bytes, Any] = {_NPY: "npy", _ZIP: "npz", b"PAR1\x15": "parquet", b"MATLAB 5": "mat"}
_CLUTTER = re.compile(r"(^|/)(__MACOSX/|\.DS_Store$|Thumbs\.db$)")
_MOST_LAYERS = 2  # such as a .gz file in a zip archive
_PACKERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\0": lzma.open,
}
_DAMAGE = (
    EOFError,
    KeyError,
    NotImplementedError,
    TypeError,
    ValueError,
    lzma.LZMAError,
    tokenize.TokenError,
    zipfile.BadZipFile,
    zlib.error,
)


def is_plain_npy(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(_NPY)) == _NPY


def existing_file(typed: str, key: str, base: Path) -> Path:
    """Return the readable file that a config key names, relative to where the user stood."""
    try:
        path = base / Path(typed).expanduser()
        if path.is_file():
            if not is_plain_npy(path):
                limits.check_size(typed, path.stat().st_size)
            return path
        if path.exists():
            raise InputError(f"{key}: '{typed}' is not a regular file. Name a data file.")
        neighbours = [entry.name for entry in path.parent.iterdir()] if path.parent.is_dir() else []
    except (OSError, RuntimeError) as error:
        raise InputError(f"{key}: '{typed}' cannot be read: {error}.") from None
    raise InputError(f"{key}: there is no file '{typed}'.{suggest(path.name, neighbours)}")


def _zipped_file(file: IO[bytes], name: str) -> IO[bytes] | None:
    """Open the one file of a zip archive. NumPy's .npz is an archive too, and gives None."""
    archive = zipfile.ZipFile(file)
    members = [m for m in archive.infolist() if not m.is_dir() and not _CLUTTER.search(m.filename)]
    names = [member.filename for member in members]
    is_zip_of_npy = len(names) == 1 and name.lower().endswith(".zip")
    if any(member.endswith(".npy") for member in names) and not is_zip_of_npy:
        return None
    if len(members) != 1:
        raise signatures.refuse_archive(name, names)
    if members[0].flag_bits & 1:
        raise InputError(f"{name} is protected by a password. Unpack it yourself.")
    limits.check_size(name, members[0].file_size, members[0].compress_size)
    return archive.open(members[0])


def _inner_stream(file: IO[bytes], name: str) -> IO[bytes] | None:
    head = file.read(8)
    file.seek(0)
    if head.startswith(_ZIP):
        return _zipped_file(file, name)
    return next((opener(file) for mark, opener in _PACKERS.items() if head.startswith(mark)), None)


@contextmanager
def unpacked(path: Path) -> Iterator[IO[bytes]]:
    """Yield a file's content, unpacked into a nameless temporary file if it is compressed."""
    try:
        with ExitStack() as stack:
            original: IO[bytes] = stack.enter_context(path.open("rb"))
            file = original
            for _ in range(_MOST_LAYERS):
                if (stream := _inner_stream(file, path.name)) is None:
                    break
                file = stack.enter_context(tempfile.TemporaryFile())
                with stream:
                    while chunk := stream.read(1 << 20):
                        file.write(chunk)
                        limits.check_size(path.name, file.tell(), original.tell())
                file.seek(0)
            file.seek(0)
            yield file
    except InputError:
        raise
    except (OSError, *_DAMAGE) as error:
        if getattr(error, "errno", None):
            fix = "Check the file, and that TMPDIR has room to unpack it"
        else:
            fix = "It is damaged or cut short: save or fetch it again"
        raise InputError(f"{path.name} cannot be read ({error}). {fix}.") from None


def read_file(
    path: Path, spec: DataSpec, training: Table | None = None, purpose: Purpose | None = None
) -> Table:
    """Read a file. A held-out one follows the `training` table's index base and columns."""
    name, purpose = path.name, purpose or Purpose()
    with unpacked(path) as file:
        head, form = file.read(512), spec.format
        signatures.refuse_by_content(name, head)
        if form == "auto":
            form = next((kind for mark, kind in _BINARY.items() if head.startswith(mark)), form)
        if form == "npy":
            return binary.read_npy(file, name, spec, training, purpose)
        if form in ("npz", "mat"):
            return binary.read_npz(file, name) if form == "npz" else binary.read_mat(file, name)
        read = (
            read_parquet(file, name)
            if form == "parquet"
            else _read_text(file, name, spec, training)
        )
        return read if isinstance(read, Table) else to_table(read, name, spec, training, purpose)


def _read_text(file: IO[bytes], name: str, spec: DataSpec, training: Table | None) -> Table | Frame:
    def whole() -> Iterator[tuple[int, str]]:
        return _with_progress(text_blocks(file, name, spec.encoding), name)

    # A held-out file may lack the lines that the training file has above its rows.
    blocks = _without_first_lines(whole(), spec.skip_rows, keep_rows=training is not None)
    first, form = _first_blocks(blocks, name), spec.format
    if form == "auto":
        head = first[-1][1]
        form = "arff" if looks_like_arff(head) else "libsvm" if looks_like_libsvm(head) else "csv"
    if form == "csv":
        return read_delimited(whole(), name, spec)
    if form == "arff":
        return read_arff(itertools.chain(first, blocks), name)
    if training is None and (spec.ignore or spec.label not in (None, 0)):
        raise InputError(
            f"{name} is a LIBSVM file, whose labels come first. "
            "Remove dataset.label and dataset.ignore."
        )
    inherited = None if training is None else training.index_base
    base = spec.index_base if inherited is None else inherited
    return read_libsvm(itertools.chain(first, blocks), name, base)


def _without_first_lines(
    blocks: Iterator[tuple[int, str]], count: int, *, keep_rows: bool
) -> Iterator[tuple[int, str]]:
    """Blank them, so that the other lines keep their numbers."""
    for first, block in blocks:
        if first > count:
            yield first, block
            continue
        *skipped, rest = block.split("\n", count - first + 1)
        yield first, "\n".join([*(s if keep_rows and is_row(s) else "" for s in skipped), rest])


def _with_progress(blocks: Iterator[tuple[int, str]], name: str) -> Iterator[tuple[int, str]]:
    with progress_bar(f"Reading {name}", None, "B") as bar:
        for line, block in blocks:
            bar.update(len(block))
            yield line, block


def _first_blocks(blocks: Iterator[tuple[int, str]], name: str) -> list[tuple[int, str]]:
    """Read up to the first block that is not blank."""
    first = []
    for line, block in blocks:
        first.append((line, block))
        if block.lstrip()[:20].lower().startswith(("<!doctype", "<html", "<?xml")):
            raise InputError(f"{name} is a web page, not data. Fetch the raw file instead.")
        if block.strip():
            return first
    raise InputError(f"{name} is empty.")
