"""A table that prints small numbers, where pandas would show 0.000001 for 1.4e-06."""

from typing import Any

import pandas as pd


def _text(value: float) -> str:
    return f"{value:.3g}" if abs(value) < 1e-3 else f"{value:.6g}"


def _legibly() -> Any:
    """The user's own format wins."""
    return pd.option_context("display.float_format", pd.get_option("display.float_format") or _text)


class LegibleSeries(pd.Series):
    _constructor = property(lambda _: LegibleSeries)
    _constructor_expanddim = property(lambda _: LegibleFrame)

    def __repr__(self) -> str:
        with _legibly():
            return repr(pd.Series(self))


class LegibleFrame(pd.DataFrame):
    _constructor = property(lambda _: LegibleFrame)
    _constructor_sliced = property(lambda _: LegibleSeries)

    def __repr__(self) -> str:
        with _legibly():
            return super().__repr__()

    def _repr_html_(self) -> Any:
        with _legibly():
            return super()._repr_html_()
