"""Open a user's file, whatever it is called, and hand it to the reader for its content."""

import bz2
import codecs
import gzip
import itertools
import lzma
import re
import tempfile
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from shufflevr.data import binary, limits
from shufflevr.data.libsvm import is_row, looks_like_libsvm, read_libsvm
from shufflevr.data.spec import DataSpec, Purpose, Table
from shufflevr.data.tables.columns import to_table
from shufflevr.data.tables.delimited import read_delimited
from shufflevr.data.tables.frame import Frame
from shufflevr.data.tables.typed import looks_like_arff, read_arff, read_parquet
from shufflevr.data.text import text_chunks
from shufflevr.support.errors import InputError, suggest
from shufflevr.support.terminal.progress import progress_bar

_NPY, _ZIP = b"\x93NUMPY", b"PK\x03\x04"
_BINARY = {
    _NPY: "npy",
    _ZIP: "npz",
    rb"PAR1\x15": "parquet",
    rb"MATLAB 5|.{2}\0\0.{8}[\0\1]\0\0\0[\2-\x40]\0\0\0[A-Za-z].": "mat",  # version 4 has no mark
}
# These would be taken for a table, or have a simple way out.
_NOT_READ = {
    rb"MATLAB 7\.3": "a MATLAB 7.3 file. In MATLAB, save it with the option -v7",
    rb"(#.*\n)*# name: \w+\s+# type:": "in Octave's text format. In Octave, save it with save -v7",
    rb"%%MatrixMarket": "a Matrix Market file. Read it with scipy.io.mmread, and save it as LIBSVM",
    rb'\s*(\[\s*[\[{]|\{\s*")': "JSON. Convert it with pandas.read_json(...).to_csv(...)",
    rb"(?i)\s*<(!doctype|html|\?xml)": "a web page, not data. Fetch the raw file instead",
}
_CLUTTER = re.compile(r"(^|/)(__MACOSX/|\.DS_Store$|Thumbs\.db$)")
_MOST_PARTS = 1000  # that are looked at, so that a home folder is refused at once
_MOST_LAYERS = 2  # such as a .gz file in a zip archive
_PACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ\0": lzma.open}
_BAD_PACKING = (EOFError, NotImplementedError, lzma.LZMAError, zipfile.BadZipFile, zlib.error)
_BAD_CONTENT = (KeyError, TypeError, ValueError, tokenize.TokenError)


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
        if path.is_dir() and _holds_parquet_parts(path):
            return path
        if path.exists():
            raise InputError(f"{key}: '{typed}' is not a regular file. Name a data file.")
        neighbours = [entry.name for entry in path.parent.iterdir()] if path.parent.is_dir() else []
    except (OSError, RuntimeError) as error:
        raise InputError(f"{key}: '{typed}' cannot be read: {error}.") from None
    raise InputError(f"{key}: there is no file '{typed}'.{suggest(path.name, neighbours)}")


def _holds_parquet_parts(folder: Path) -> bool:
    files = (file for file in folder.rglob("[!._]*") if file.is_file())
    return {file.suffix for file in itertools.islice(files, _MOST_PARTS)} == {".parquet"}


def _zipped_file(file: IO[bytes], name: str) -> IO[bytes] | None:
    """Open the one file of a zip archive. NumPy's .npz is an archive too, and gives None."""
    archive = zipfile.ZipFile(file)
    members = [m for m in archive.infolist() if not m.is_dir() and not _CLUTTER.search(m.filename)]
    names = [member.filename for member in members]
    is_zip_of_npy = len(names) == 1 and name.lower().endswith(".zip")
    if any(member.endswith(".npy") for member in names) and not is_zip_of_npy:
        return None
    if len(members) != 1:
        raise InputError(
            f"{name} is a zip archive of {len(names)} files ({', '.join(names[:5])}). Unpack it, "
            "and name the data file. If it is a workbook, save it as CSV."
        )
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
                    while piece := stream.read(1 << 20):
                        file.write(piece)
                        limits.check_size(path.name, file.tell(), original.tell())
                file.seek(0)
            file.seek(0)
            yield file
    except InputError:
        raise
    except (OSError, *_BAD_PACKING, *_BAD_CONTENT) as error:
        if getattr(error, "errno", None):
            fix = "Check the file, and that TMPDIR has room to unpack it"
        else:
            fix = "It is damaged or cut short: save or fetch it again"
        raise InputError(f"{path.name} cannot be read ({error}). {fix}.") from None


def read_file(
    path: Path, spec: DataSpec, training: Table | None = None, purpose: Purpose | None = None
) -> Table:
    """Read a file. A held-out one follows the `training` table's index base and columns."""
    name, purpose, onehot = path.name, purpose or Purpose(), spec.categorical == "onehot"
    with ExitStack() as stack:
        file: Any = path if path.is_dir() else stack.enter_context(unpacked(path))
        form = "parquet" if path.is_dir() else _detect_format(file, name, spec, training)
        sources = {form, *(training.sources if training else ["file"])}
        if training is not None or spec.test_path is None:  # a key may serve either file
            spec.refuse_idle_keys(sources)
        read: Table | Frame
        if form == "npy":
            read = binary.read_npy(file, name, spec, training, purpose)
        elif form in ("npz", "mat"):
            read = binary.read_variables(file, name, form, spec, training, purpose)
        elif form == "parquet":
            read = read_parquet(file, name, onehot=onehot)
        elif form == "csv":
            read = read_delimited(_chunks(file, name, spec), name, spec)
        elif form == "arff":
            read = read_arff(_lines(file, name, spec, training), name)
        else:
            inherited = None if training is None else training.index_base
            base = spec.index_base if inherited is None else inherited
            read = read_libsvm(_lines(file, name, spec, training), name, base)
    table = read if isinstance(read, Table) else to_table(read, name, spec, training, purpose)
    table.sources = sources
    return table


def _detect_format(file: IO[bytes], name: str, spec: DataSpec, training: Table | None) -> str:
    head = file.read(512)
    for pattern, what in _NOT_READ.items():
        if re.match(pattern, head.removeprefix(codecs.BOM_UTF8)):
            raise InputError(f"{name} is {what}.")
    marked = (form for mark, form in _BINARY.items() if re.match(mark, head, re.S))
    form = next(marked, "auto") if spec.format == "auto" else spec.format
    if form not in ("auto", "csv", "libsvm", "arff"):
        return form
    text = next((chunk for _, chunk in _lines(file, name, spec, training) if chunk.strip()), None)
    if text is None:
        raise InputError(f"{name} is empty.")
    if form != "auto":
        return form
    if looks_like_arff(text):
        return "arff"
    return "libsvm" if looks_like_libsvm(text) else "csv"


def _lines(
    file: IO[bytes], name: str, spec: DataSpec, training: Table | None
) -> Iterator[tuple[int, str]]:
    """Blank the `skip_rows` first lines, so that the others keep their numbers."""
    for first, chunk in _chunks(file, name, spec):
        *skipped, rest = chunk.split("\n", max(0, spec.skip_rows - first + 1))
        # A held-out file may lack the lines that the training file has above its rows.
        kept = [line if training is not None and is_row(line) else "" for line in skipped]
        yield first, "\n".join([*kept, rest])


def _chunks(file: IO[bytes], name: str, spec: DataSpec) -> Iterator[tuple[int, str]]:
    with progress_bar(f"Reading {name}", None, "B") as bar:
        for line, chunk in text_chunks(file, name, spec.encoding):
            bar.update(len(chunk))
            yield line, chunk
