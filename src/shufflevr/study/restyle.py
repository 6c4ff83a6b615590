"""Choose, order, rename and restyle the methods and panels of a report. This runs nothing."""

from collections.abc import Sequence
from dataclasses import replace

from shufflevr.study.options import Options
from shufflevr.study.panels import Panel, Series
from shufflevr.support.errors import InputError, unknown_choice
from shufflevr.support.terminal.messages import key_name


def restyled(panels: Sequence[Panel], options: Options) -> list[Panel]:
    every = [series for panel in panels for series in panel.series]
    shown = {series: series for series in every}
    for name, label in (options.labels or {}).items():
        for series in _methods_named(name, shown, "labels"):
            # What tells two settings of one method apart stays.
            rest = "" if name == series.label else series.label.removeprefix(series.record.label)
            shown[series] = replace(shown[series], label=label + rest)
    _require_distinct_labels(shown)
    numbers = {renamed.label: renamed.number for renamed in reversed(shown.values())}
    shown = {series: replace(new, number=numbers[new.label]) for series, new in shown.items()}
    for name, style in (options.styles or {}).items():
        for series in _methods_named(name, shown, "styles"):
            shown[series] = replace(shown[series], style=shown[series].style | style)
    order = [s for name in options.methods or () for s in _methods_named(name, shown, "methods")]
    titles = {
        panel: title + ("" if name == panel.title else _after_the_data(panel, name, panels))
        for name, title in (options.titles or {}).items()
        for panel in _panels_named(name, panels)
    }
    found = []
    for panel in panels:
        kept = [shown[series] for series in dict.fromkeys(order or every) if series in panel.series]
        if kept:
            found.append(Panel(titles.get(panel, panel.title), kept, retitled=panel in titles))
    return found


def _methods_named(name: str, shown: dict[Series, Series], key: str) -> list[Series]:
    def usual(series: Series) -> set[str]:
        algo = series.record.algo or series.config["algo"]
        return {algo, series.label, series.record.label, shown[series].label}

    def further(series: Series) -> set[str]:
        """A folder may not know its `algo` as it was typed, which is often the file's name."""
        return {series.config["algo"], *series.config.get("algo._target_", "").split(".")[-2:]}

    def beaten(series: Series) -> set[str]:
        """Tuning may choose between labels, and before it has run any of them could win."""
        labels = {setting.record.label for setting in series.settings}
        return labels | {series.label.replace(series.record.label, other, 1) for other in labels}

    for names in (usual, further, beaten):
        if found := [series for series in shown if name in names(series)]:
            return [] if names is beaten and key == "labels" else found
    raise unknown_choice(
        f"method in {key_name(f'report.{key}')}", name, set().union(*map(usual, shown))
    )


def _require_distinct_labels(shown: dict[Series, Series]) -> None:
    owners: dict[str, Series] = {}
    for series, renamed in shown.items():
        other = owners.setdefault(renamed.label, series)
        if other.label != series.label and other.keys != series.keys:
            raise InputError(
                f"{key_name('report.labels')} gives {other.label} and {series.label} one name, "
                f"'{renamed.label}'. Change one."
            )


def _panels_named(name: str, panels: Sequence[Panel]) -> list[Panel]:
    found = [panel for panel in panels if name == panel.title]
    found = found or [panel for panel in panels if name == panel.record.dataset]
    if not found:
        names = {text for panel in panels for text in (panel.title, panel.record.dataset)}
        raise unknown_choice(f"panel in {key_name('report.titles')}", name, names)
    return found


def _after_the_data(panel: Panel, name: str, panels: Sequence[Panel]) -> str:
    """Where a data set has several panels, what tells them apart stays."""
    return panel.title.removeprefix(name) if len(_panels_named(name, panels)) > 1 else ""
