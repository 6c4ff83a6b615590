"""Which runs a named study, such as report.study=samplers, can show."""

from collections.abc import Sequence

from shufflevr.study.grid_positions import grouped, varying_keys
from shufflevr.study.panels import Panel
from shufflevr.support.terminal.messages import key_name

# These have one curve or point for each value of some keys, and so cannot show any other key.
_DRAWN_BY = {
    "batch_size": ("mode", "mode.m", "mode.eps", "sampler"),
    "samplers": ("sampler",),
    "nonconvex": ("mode", "sampler"),
}
_SUBJECTS = {
    "batch_size": "mode.m, the rows in an epoch of inexact mode",
    "samplers": "sampler",
    "nonconvex": "mode",
}


def check_named_study(panels: Sequence[Panel], study: str | None) -> str | None:
    """Say why a named study cannot show these runs."""
    for panel in panels if study in _DRAWN_BY else ():
        for alike in grouped(panel.series, lambda series: series.config["algo"]).values():
            varying = varying_keys([series.keys for series in alike])
            if other := [key for key in varying if key not in _DRAWN_BY[str(study)]]:
                return (
                    f"{key_name('report.study')}={study} compares values of "
                    f"{_SUBJECTS[str(study)]}, and cannot show {other[0]}. Use "
                    f"{key_name('report.against')}={other[0]} instead."
                )
    return None
