"""The one place that knows what earlier releases stored. Their files are upgraded as they are read.

Nothing is rewritten on disk. What the user should know of an older result is in `upgrade_note`.
"""

import math
import re
from numbers import Real

from shufflevr.engine.columns import GRADIENT_MAPPING, WEIGHTED_ACCURACY
from shufflevr.engine.keys import DEFAULTS, RERUN_KEYS
from shufflevr.methods import BY_NAME
from shufflevr.support.inputs.keys import Keys
from shufflevr.support.overrides import is_package_name

_FIRST_KEYS = "lr epochs seed init log_every optimum stop_residual compiled"
# A config that lacks a later key means its default. So do the names of stored runs' folders.
IMPLIED_KEYS = {key: value for key, value in DEFAULTS.items() if key not in _FIRST_KEYS.split()}
IMPLIED_KEYS["schedule"] = {"name": DEFAULTS["schedule"]}
IMPLIED_PROBLEM_KEYS: list[tuple[str, object]] = [
    *(("class_weight", None), ("class_weight", {}), ("fit_intercept", False)),
    *(("dtype", "float64"), ("device", "cpu")),
]
PROBLEMS_WITH_IMPLIED_L1 = ("shufflevr.Multinomial", "shufflevr.NonconvexLogistic")
# Reports up to 0.5.0 have no list of their files, but every page has this line.
SIGN_OF_AN_OLD_REPORT = re.compile(r"^\d+ runs, of which \d+ diverged\. ", re.M)
OLD_TAG_OF_A_PARTIAL_UPLOAD = "shufflevr.cut_off"  # in MLflow stores of 0.2.0


def upgrade_record(record: Keys) -> Keys:
    """Return the content of a result.json as today's release would have stored it."""
    upgraded: Keys = {"path": {True: "kernel", False: "numpy"}.get(record["compiled"])} | record
    config = record["config"]
    if "lam" not in record and isinstance(lam := config["problem"].get("lam"), Real):
        upgraded["lam"] = lam
    if "meanings" not in record and (config.get("term") or config["problem"].get("l1")):
        upgraded["meanings"] = {"grad_norm_sq": GRADIENT_MAPPING}
        if config.get("term") and record.get("optimal_loss"):
            upgraded["floors"] = {"loss_residual": math.ulp(record["optimal_loss"]) / 2}
    if "meanings" not in record and config["problem"].get("class_weight"):
        upgraded["meanings"] = upgraded.get("meanings", {}) | {"test_accuracy": WEIGHTED_ACCURACY}
    is_users_method = not is_package_name(config["algo"].get("_target_", "shufflevr."))
    if upgraded["path"] == "as_written" and "audit" not in record and is_users_method:
        upgraded["upgrade_note"] = (
            f"shufflevr 0.2.0 compiled {record['label']} without an audit, and may have done so "
            "wrongly in some runs. Run them again."
        )
    elif "rounding_check" not in record and _needed_a_rounding_check(upgraded):
        upgraded["rounding_check"] = "unconfirmed"
        upgraded["upgrade_note"] = (
            f"the step sizes of {record['label']} are unconfirmed. An earlier release ran them, "
            "whose kernel could converge where the reference implementation diverges. Run the "
            "study again."
        )
    return upgraded


def _needed_a_rounding_check(record: Keys) -> bool:
    """Releases up to 0.4.0 made none."""
    if record["status"] not in ("finished", "diverged") or record["path"] == "ideal":
        return False
    name, target = (str(record["config"]["algo"].get(key)) for key in ("name", "_target_"))
    is_a_subclass = record["path"] == "kernel" and name not in BY_NAME
    return name == "adj_sarah" or target.endswith(".AdjustedSarah") or is_a_subclass


def upgrade_manifest(manifest: Keys) -> Keys:
    """Return the content of a sweep.json as today's release would have stored it."""
    if not (edited := manifest.get("edited_sources")):  # 0.5.0 copied these all the same
        return manifest
    note = (
        f"{', '.join(edited)} changed after Python had loaded it, so the study's copy of it is "
        "not the code that ran. Start Python afresh, and run the study again."
    )
    return manifest | {"upgrade_note": note}


def keys_changed_by_reruns(
    grid: list[Keys], reruns: list[Keys], *, are_all_there: bool
) -> list[str]:
    """Infer them from the configs, as an older sweep says only which runs are reruns."""

    def was_set(key: str) -> bool:
        values = {config[key] for config in reruns}
        is_new = values.isdisjoint(config[key] for config in grid)
        return len(values) == 1 and (is_new or are_all_there)

    return ["seed", *filter(was_set, RERUN_KEYS)]
