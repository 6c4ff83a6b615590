"""The functions that our YAML files call."""

import re
from typing import Any

from omegaconf import OmegaConf

from shufflevr.support.errors import InputError
from shufflevr.support.storage.digests import digest_values

# Commands that differ only in these keys share a folder, and a parent run in MLflow.
_SAME_SWEEP = re.compile(
    r"\+*(hydra\.sweeper\.params\.)?"
    r"(seed|force|widen|rerun_epochs|rerun_seeds|data_dir|download|dataset\.url|tags"
    r"|(tracking|report|tags)\.[^=]+)="
)
_FOLDER = re.compile(r"\w[\w .,=+()-]{0,99}(?<![. ])")
_SHAPES_THE_GRID = re.compile(r"[+~]*hydra(\.sweeper\.(params|grids)|/sweeper=(?!resumable))")


def checked_name(name: str | None) -> str | None:
    """Refuse a `name` that could not be one folder's on every system."""
    if name is not None and not _FOLDER.fullmatch(name):
        raise InputError(
            f"name={name!r:.60} cannot name a folder. Use up to 100 letters, digits, spaces, - and "
            "_."
        )
    return name


def sweep_folder(typed: Any, *, _root_: Any) -> str:
    """Name the sweep's folder. The name is cached in the config, so each job finds the same one."""
    if (name := _root_.get("name")) is not None and _FOLDER.fullmatch(str(name)):
        return str(name)
    cache = OmegaConf.get_cache(_root_)["sweep_folder"]
    return str(cache.setdefault("name", _folder_name(typed, _root_.hydra)))


def _folder_name(typed: Any, hydra: Any) -> str:
    as_written: Any = OmegaConf.to_container(hydra.overrides.hydra, resolve=False)
    overrides = [*typed, *filter(_SHAPES_THE_GRID.match, as_written)]
    defining = sorted(override for override in overrides if not _SAME_SWEEP.match(override))
    if (config_name := re.sub(r"\.ya?ml$", "", hydra.job.config_name or "config")) != "config":
        defining.append(f"config_name={config_name}")
    names = [w.partition("=")[2] for w in defining if w.startswith(("experiment=", "config_name="))]
    name = re.sub(r"[^\w-]", "_", names[-1]) if names else "sweep"
    # A config's name always takes a hash, which keeps it apart from an experiment of that name.
    bare = len(defining) == 1 and defining[0].startswith("experiment=")
    return name if bare else f"{name}-{digest_values(defining)[:8]}"


def if_in(value: Any, choices: Any, then: Any, otherwise: Any) -> Any:
    return then if value in choices else otherwise


def register() -> None:
    OmegaConf.register_new_resolver("sweep_folder", sweep_folder, replace=True)
    OmegaConf.register_new_resolver("if_in", if_in, replace=True)
