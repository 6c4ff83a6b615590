"""What a sweep's parent run says in MLflow: links to the report, and the table of results."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from shufflevr.cli.tracking import links
from shufflevr.cli.tracking.records import LONGEST_TAG

if TYPE_CHECKING:
    from shufflevr.report.build import Report

_CUT_SHORT = "\n\nThe rest is in the report."


def description(
    report: "Report", experiment: str, parent: str, mlflow_ids: Mapping[str, str]
) -> str:
    """Return it in Markdown. `mlflow_ids` maps the id in each result.json to MLflow's."""
    lines = [f"[The report]({links.report(experiment, parent)})"]
    for title, settings in report.best.items():
        held = ([mlflow_ids[run] for run in seeds if run in mlflow_ids] for seeds in settings)
        if first_seeds := [seeds[0] for seeds in held if seeds]:
            link = links.comparison(experiment, first_seeds, "log10_grad_norm_sq")
            lines.append(f"[Compare the best settings on {title}]({link}) (their first seed)")
    text = "\n\n".join([report.summary, *lines])
    if len(text) <= LONGEST_TAG:
        return text
    whole_lines = text[: LONGEST_TAG - len(_CUT_SHORT)].rpartition("\n")[0]
    return whole_lines + _CUT_SHORT
