"""A stored run in MLflow's terms: its name, parameters, metrics and data set."""

import json
import math
import re
from collections.abc import Sequence
from typing import Any

from shufflevr.runs.record import StoredRun
from shufflevr.support.storage.digests import digest_values

_FACTS = (
    *("n", "d", "m", "L", "mu", "kappa", "sigma_sq", "optimal_loss", "lam"),
    *("path", "bundle", "rounding_check"),
)
# The UI's axes are linear unless one changes them, and these span thirty decades.
_ALSO_AS_LOG = ("grad_norm_sq", "loss_residual")
_IN_EVERY_NAME = ("algo", "dataset", "lr", "seed", "mode", "term")
_LONGEST_KEY = _LONGEST_NAME = 250
_LONGEST_VALUE = 6000
LONGEST_TAG = 5000


def valid_key(key: str) -> str:
    """Return a key that MLflow takes: without most punctuation, and unlike an odd path."""
    plain = re.sub(r"[^\w. -]|\.(?=\.)|^\.$", "_", key)
    if plain == key and len(key) <= _LONGEST_KEY:
        return key
    return f"{plain[: _LONGEST_KEY - 10]}_{digest_values(key)[:4]}"


def _word(run: StoredRun, key: str) -> str:
    value, record = run.config.get(key), run.record
    if key == "algo":
        return str(record.label)
    if key == "dataset":
        return str(record.dataset)
    if key == "mode":
        return f"m={record.m}" if value == "inexact" else ""
    if key == "lr" and value in ("auto", "theory") and record.lr:
        return f"lr={record.lr:.3g}"
    if key == "mode.m" or (key == "dataset.path" and value == record.dataset):
        return _word(run, "mode" if key == "mode.m" else "dataset")
    is_absent = key not in run.config or (value is None and run.config["lr"] is None)
    if is_absent or key.endswith("_"):
        return ""
    shown = f"{value:.12g}" if isinstance(value, float) else value
    return f"{key.rpartition('.')[2] if key != 'dataset.seed' else key}={shown}"


def name(run: StoredRun, varying: Sequence[str]) -> str:
    """Name a run. The UI cuts names short, so the keys that tell runs apart come first."""
    # The method's and the data's names are long, and the rest would be cut off behind them.
    first = sorted(varying, key=lambda key: (key in ("algo", "dataset"), key != "lr"))
    words = [_word(run, key) for key in (*first, *_IN_EVERY_NAME)]
    if run.status not in ("finished", "running"):
        words.append(f"({run.status})")
    text = " ".join(dict.fromkeys(filter(None, words)))
    return text if len(text) < _LONGEST_NAME - 10 else f"{text[:230]} {run.record.key[:6]}"


def parameters(run: StoredRun) -> list[Any]:
    from mlflow.entities import Param

    facts = {name: getattr(run.record, name) for name in _FACTS}
    values = run.config | facts | {"lr": run.record.lr, "lr_setting": run.config["lr"]}
    if run.status == "running":  # a parameter cannot be changed, and the path still may
        del values["path"]
    return [
        Param(valid_key(k), str(value)[:_LONGEST_VALUE])
        for k, value in values.items()
        if value is not None
    ]


def metrics(run: StoredRun, first_row: int) -> list[Any]:
    from mlflow.entities import Metric

    columns = {name: values[first_row:].tolist() for name, values in run.history.items()}
    for name in set(_ALSO_AS_LOG) & set(columns):
        columns[f"log10_{name}"] = [math.log10(v) if v > 0 else math.nan for v in columns[name]]
    epochs, started = columns.pop("epoch", []), run.record.started
    times = [int(1000 * (started + elapsed)) for elapsed in columns.get("seconds", [])]
    return [
        Metric(key, value, time, epoch)
        for key, values in zip(map(valid_key, columns), columns.values(), strict=True)
        for epoch, time, value in zip(epochs, times, values, strict=True)
        if math.isfinite(value)
    ]


def dataset(run: StoredRun) -> Any:
    from mlflow.entities import Dataset, DatasetInput, InputTag

    record = run.record
    source = json.dumps({"uri": run.config.get("dataset.path", record.dataset)})
    profile = json.dumps({"num_rows": record.n, "read": record.data_read})
    read = Dataset(record.dataset, record.data_hash, "local", source, profile=profile)
    return DatasetInput(read, [InputTag("mlflow.data.context", "training")])
