"""Addresses within the MLflow UI that show something with no click."""

import json
from urllib.parse import quote

# Without it, the UI opens on its pages for LLM traces.
_TRAINING = "workflowType=machine_learning"


def curves(experiment: str, run: str) -> str:
    return f"#/experiments/{experiment}/runs/{run}/model-metrics?{_TRAINING}"


def report(experiment: str, run: str, file: str = "report.html") -> str:
    return artifact(experiment, run, f"report/{file}")


def artifact(experiment: str, run: str, file: str) -> str:
    return f"#/experiments/{experiment}/runs/{run}/artifacts/{file}?{_TRAINING}"


def overview(experiment: str, run: str) -> str:
    return f"#/experiments/{experiment}/runs/{run}?{_TRAINING}"


def all_runs(experiment: str, condition: str = "") -> str:
    return f"#/experiments/{experiment}/runs?searchFilter={quote(condition)}&{_TRAINING}"


def comparison(experiment: str, runs: list[str], metric: str) -> str:
    def listed(items: list[str]) -> str:
        return quote(json.dumps(items, separators=(",", ":")))

    return (
        f"#/metric?runs={listed(runs)}&metric={quote(json.dumps(metric))}"
        f"&experiments={listed([experiment])}&plot_metric_keys={listed([metric])}"
        f"&x_axis=step&{_TRAINING}"
    )
