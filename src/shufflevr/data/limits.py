"""The largest input that is accepted."""

from shufflevr.support.errors import InputError

MOST_ROWS = 2_000_000_000
MOST_FEATURES = 100_000_000
LONGEST_LINE = 64 << 20  # characters
# For text and for anything that is unpacked. A plain .npy file is mapped, and may be larger.
MOST_BYTES = 64 << 30
# Checked as a file unpacks, so that a runaway archive is refused within seconds.
MOST_EXPANSION = 200
EXPANSION_CHECKED_FROM = 256 << 20
AS_NPY = "Save it as an uncompressed .npy file, which is mapped instead of read."


def check_shape(where: str, rows: int, features: int) -> None:
    for count, limit, what in ((rows, MOST_ROWS, "rows"), (features, MOST_FEATURES, "features")):
        if count > limit:
            raise InputError(
                f"{where}: {count:,} {what} is past the limit of {limit:,}. Use fewer."
            )


def check_size(where: str, size: int, packed: int | None = None) -> None:
    if size > MOST_BYTES:
        raise InputError(f"{where} holds more than the limit of {MOST_BYTES >> 30} GiB. {AS_NPY}")
    if packed is not None and size > max(EXPANSION_CHECKED_FROM, MOST_EXPANSION * packed):
        raise InputError(
            f"{where} unpacks to more than the limit of {MOST_EXPANSION} times its size. "
            "If that is intended, unpack it yourself."
        )
