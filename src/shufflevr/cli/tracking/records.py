"""A stored run in MLflow's terms: its name, parameters, metrics and data set."""

import json
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from shufflevr.runs.manifest import Manifest
from shufflevr.runs.record import StoredRun
from shufflevr.study.grid_positions import varying_keys
from shufflevr.support.inputs.keys import Keys
from shufflevr.support.storage.digests import digest_values

_FACTS = (
    *("n", "d", "m", "L", "mu", "kappa", "sigma_sq", "optimal_loss", "lam"),
    *("path", "bundle", "rounding_check"),
)
# The UI's axes are linear unless one changes them, and these span thirty decades.
_ALSO_AS_LOG = ("grad_norm_sq", "loss_residual")
_FIRST_IN_A_NAME = ("algo", "lr", "mode", "mode.m")
_UNNAMED_SWEEP = re.compile(r"sweep-[0-9a-f]{8}")
_LONGEST_KEY = _LONGEST_NAME = 250
_LONGEST_VALUE = 6000
LONGEST_TAG = 5000


def valid_key(key: str) -> str:
    """Return a key that MLflow takes: without most punctuation, and unlike an odd path."""
    plain = re.sub(r"[^\w. -]|\.(?=\.)|^\.$", "_", key)
    if plain == key and len(key) <= _LONGEST_KEY:
        return key
    return f"{plain[: _LONGEST_KEY - 10]}_{digest_values(key)[:4]}"


def as_typed(value: Any) -> str:
    """Return a value as one types it: 1000 and true, where Python has 1000.0 and True."""
    text = str(value).lower() if isinstance(value, bool) else str(value)
    return (text.removesuffix(".0") if isinstance(value, float) else text)[:_LONGEST_VALUE]


def _typed_keys(run: StoredRun) -> Keys:
    return run.config | {"algo": run.record.algo or run.config["algo"]}


def _word(run: StoredRun, key: str) -> str:
    value = run.config.get(key)
    if key in ("dataset", "dataset.path"):
        return run.record.dataset
    if value is None or key.endswith("_"):
        return ""
    return f"{key if key == 'dataset.seed' else key.split('.', 1)[-1]}={as_typed(value)}"


def name(run: StoredRun, varying: Sequence[str]) -> str:
    """Name a run. The list of runs shows some 15 letters: a cross, the step size and the method."""
    record, keys = run.record, _typed_keys(run)
    step = keys["lr"]
    if step in ("auto", "theory") and record.lr:
        step = f"{record.lr:.3g}"
    words = [record.name, "\N{BALLOT X}" if run.status in ("diverged", "failed") else ""]
    words.append("" if step is None else as_typed(step))
    words.append(("~" if keys["mode"] == "inexact" else "") + keys["algo"])
    words.append(f"m={record.m}" if keys["mode"] == "inexact" else "")
    others = (key for key in (*varying, "seed", "dataset", "term") if key not in _FIRST_IN_A_NAME)
    words += [_word(run, key) for key in others]
    words.append("" if run.status in ("finished", "running") else f"({run.status})")
    text = " ".join(dict.fromkeys(filter(None, words)))
    return text if len(text) < _LONGEST_NAME - 10 else f"{text[:230]} {record.key[:6]}"


def sweep_name(sweep: Manifest, folder: str, varying: Sequence[str]) -> str:
    """Name a sweep as the user did, or else by the keys that it varies."""
    if sweep.name or not varying or not _UNNAMED_SWEEP.fullmatch(folder):
        return sweep.name or folder
    keys = ",".join(key.split(".", 1)[-1] for key in varying if not key.endswith("_"))
    return f"{keys[:200]} {folder}"


def parameters(run: StoredRun) -> dict[str, str]:
    facts = {name: getattr(run.record, name) for name in _FACTS} | {"lr_used": run.record.lr}
    values = _typed_keys(run) | facts | {"lr_setting": run.config["lr"]}
    if run.status == "running":  # a parameter cannot be changed, and the path still may
        del values["path"]
    return {valid_key(k): as_typed(value) for k, value in values.items() if value is not None}


def sweep_parameters(grid: Sequence[StoredRun]) -> dict[str, str]:
    """Return the values of each key that a sweep varies, and of the main ones, except seeds."""
    configs = list(map(_typed_keys, grid))
    keys = {"algo", "dataset", "problem", "mode", "lr", *varying_keys(configs)} - {"seed"}
    values = {key: {as_typed(c[key]) for c in configs if c.get(key) is not None} for key in keys}
    return {valid_key(k): as_typed(",".join(sorted(v))) for k, v in values.items() if v}


def metrics(run: StoredRun, first_row: int) -> list[Any]:
    from mlflow.entities import Metric

    columns = {name: values[first_row:] for name, values in run.history.items()}
    with np.errstate(all="ignore"):
        columns |= {f"log10_{n}": np.log10(columns[n]) for n in _ALSO_AS_LOG if n in columns}
    if run.record.lr is not None and first_row == 0:  # only a metric can be searched as a number
        columns["lr"] = np.array([run.record.lr])
    epochs, started = np.ravel(columns.pop("epoch", [])).tolist(), run.record.started
    times = [int(1000 * (started + elapsed)) for elapsed in columns.get("seconds", [])]
    return [
        Metric(key, value, time, epoch)
        for key, values in zip(map(valid_key, columns), columns.values(), strict=True)
        for epoch, time, value in zip(epochs, times, values.tolist(), strict=False)
    ]


def dataset(run: StoredRun) -> Any:
    from mlflow.entities import Dataset, DatasetInput, InputTag

    record = run.record
    source = json.dumps({"uri": run.config.get("dataset.path", record.dataset)})
    profile = json.dumps({"num_rows": record.n, "read": record.data_read})
    read = Dataset(record.dataset, record.data_hash, "local", source, profile=profile)
    return DatasetInput(read, [InputTag("mlflow.data.context", "training")])
