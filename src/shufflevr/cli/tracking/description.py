"""What a sweep's parent run says in MLflow: its result, with links to the report and the runs."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from shufflevr.cli.tracking import links
from shufflevr.cli.tracking.records import LONGEST_TAG

if TYPE_CHECKING:
    from shufflevr.report.build import Report

_CUT_SHORT = "\n\nThe rest is in the report."


def description(
    report: "Report", experiment: str, parent: str, tag: str, mlflow_ids: Mapping[str, str]
) -> str:
    """Return it in Markdown. The sweep's runs have this `tag`, and `mlflow_ids` by their own ids.

    MLflow folds away all but the first lines, so the links share the result's.
    """
    found = {"The report": links.report(experiment, parent)}
    for title, settings in report.best.items():
        held = ([mlflow_ids[run] for run in seeds if run in mlflow_ids] for seeds in settings)
        if first_seeds := [seeds[0] for seeds in held if seeds]:
            name = "Compare the best" + (f" on {title}" if len(report.best) > 1 else "")
            found[name] = links.comparison(experiment, first_seeds, "log10_grad_norm_sq")
    found["All its runs"] = links.all_runs(experiment, f"tags.`{tag}` != ''")
    first, second, *others = (f"[{name}]({link})" for name, link in found.items())
    sentence, _, rest = report.summary.partition("\n\n")
    text = "\n\n".join([f"{sentence} {first} · {second}", rest, " · ".join(others[::-1])])
    if len(text) <= LONGEST_TAG:
        return text
    return text[: LONGEST_TAG - len(_CUT_SHORT)].rpartition("\n")[0] + _CUT_SHORT
