"""Formats that are recognised and not read, each with the way to convert it."""

import re

from shufflevr.errors import InputError

_TO_CSV = "Save it as CSV"
_UNPACK = "Unpack it, and name the data file"
_BY_CONTENT = {
    rb"\xd0\xcf\x11\xe0": ("an Excel workbook (xls)", _TO_CSV),
    rb"[XAB]\n\0\0\0[\2\3]": (
        "an R object (rds)",
        "In R, save it with write.csv(readRDS(...), ...)",
    ),
    rb"RD[XAB][23]\n": (
        "an R workspace (RData)",
        "In R, load it and save the table with write.csv",
    ),
    rb".{257}ustar": ("a tar archive", _UNPACK),
    rb"MATLAB 7\.3": ("a MATLAB 7.3 file", "In MATLAB, save X and y with the option -v7"),
    rb"\x89HDF": ("an HDF5 file", "Read it with h5py, and save it with np.savez(path, X=X, y=y)"),
    rb"ARROW1\0|FEA1\0": (
        "a Feather file",
        "Convert it with pandas.read_feather(...).to_parquet(...)",
    ),
    rb"SQLite format 3": ("an SQLite database", "Export the table as CSV"),
    rb"\x28\xb5\x2f\xfd": ("packed with zstd", _UNPACK),
    rb"7z\xbc\xaf": ("a 7z archive", _UNPACK),
    rb"Rar!\x1a": ("a RAR archive", _UNPACK),
    rb"\x80[\2-\5]": (
        "a pickle, binary data that is never loaded",
        "Save it as .npz, CSV or Parquet",
    ),
    rb"\$FL[23]@": ("an SPSS file", _TO_CSV),
    rb"<stata_dta>": ("a Stata file", "Convert it with pandas.read_stata(...).to_csv(...)"),
    rb"%PDF-": ("a PDF document", "Fetch the data file itself"),
    rb"%%MatrixMarket": (
        "a Matrix Market file",
        "Read it with scipy.io.mmread, and save it as LIBSVM",
    ),
    rb'\s*(\[\s*[\[{]|\{\s*")': ("JSON", "Convert it with pandas.read_json(...).to_csv(...)"),
}
_BY_MEMBER = {
    "xl/workbook.": ("an Excel workbook (xlsx)", _TO_CSV),
    "content.xml": ("an OpenDocument file (ods)", _TO_CSV),
    "/data.pkl": (
        "a PyTorch file, which is never unpickled",
        "Save it with np.savez(path, X=X, y=y)",
    ),
}


def refuse_by_content(name: str, head: bytes) -> None:
    for pattern, (what, fix) in _BY_CONTENT.items():
        if re.match(pattern, head, re.S):
            raise InputError(f"{name} is {what}. {fix}.")


def refuse_archive(name: str, members: list[str]) -> InputError:
    for mark, (what, fix) in _BY_MEMBER.items():
        if any(mark in member for member in members):
            return InputError(f"{name} is {what}. {fix}.")
    listed = ", ".join(members[:5]) + (", ..." if members[5:] else "")
    return InputError(f"{name} is a zip archive of {len(members)} files ({listed}). {_UNPACK}.")
