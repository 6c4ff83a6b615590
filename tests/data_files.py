"""Making files in memory, and looking at what was read from them."""

import io
import re

from helpers import arrays
from scipy import io as scipy_io


def lists(split):
    return [array.tolist() for array in arrays(split)]


def written(writer):
    buffer = io.BytesIO()
    writer(buffer)
    return buffer.getvalue()


def mat(**variables):
    return written(lambda file: scipy_io.savemat(file, variables, do_compression=True))


def advised(error):
    """Return each override in a message as keys for `load`."""
    found = re.findall(r"dataset\.(\w+)=(\[.*?\]|\w+)", str(error.value))

    def value(text):
        if text.startswith("["):
            return [value(item) for item in text[1:-1].split(",") if item]
        return int(text) if text.isdigit() else {"true": True, "false": False}.get(text, text)

    return [{key: value(text)} for key, text in found]
