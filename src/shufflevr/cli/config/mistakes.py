"""Hydra's errors, reworded as short messages that name the cause and the fix."""

import re
from pathlib import Path

from hydra.errors import MissingConfigException, OverrideParseException
from omegaconf import DictConfig, OmegaConf

from shufflevr.support.errors import InputError, suggest, unknown_choice
from shufflevr.support.inputs.keys import flatten
from shufflevr.support.storage.files import CONF


def _keys(config: object) -> set[str]:
    container = OmegaConf.to_container(config)
    assert isinstance(container, dict)
    return set(flatten({str(key): value for key, value in container.items()}))


def homes() -> dict[str, list[str]]:
    """Map each key to the group choices that have it."""
    homes: dict[str, list[str]] = {key: [] for key in _keys(OmegaConf.load(CONF / "config.yaml"))}
    homes["experiment"] = []
    for group in ("dataset", "problem", "term", "algo", "sampler", "schedule", "mode"):
        for file in sorted((CONF / group).glob("*.yaml")):
            for key in _keys(OmegaConf.create({group: OmegaConf.load(file)})):
                homes.setdefault(key, []).append(f"{group}={file.stem}")
    return homes


def unknown_key(key: str, config: DictConfig | None = None) -> InputError:
    known = homes()
    if key.startswith("tags."):
        return InputError(f"A new tag needs a plus, as in +{key}=VALUE.")
    if owners := " and ".join(known.get(key, [])[:4]):
        return InputError(f"'{key}' is a key of {owners} only. Add that choice.")
    keys = {*known, *(_keys(config) if config is not None else ())}
    same_ending = [k for k in sorted(keys) if k.endswith(f".{key}") and not k.startswith("hydra")]
    hint = f" Did you mean '{same_ending[0]}'?" if same_ending else suggest(key, keys)
    return InputError(f"Unknown key '{key}'.{hint} --cfg job lists the keys.")


def key_not_found(error: Exception) -> str | None:
    match = re.match(r"Could not override '([^']*)'", str(error).strip())
    return match[1] if match else None


def reword(error: Exception) -> InputError:
    text = str(error).strip()
    if isinstance(error, MissingConfigException) and error.missing_cfg_file:
        group, _, choice = error.missing_cfg_file.rpartition("/")
        name = error.missing_cfg_file.removeprefix("dataset/")
        if name != error.missing_cfg_file and (Path(name).suffix or Path(name).is_file()):
            return InputError(f"To read a file, write dataset=file dataset.path={name}")
        own = f"If it is your own, add --config-dir=FOLDER, which holds {group}/{choice}.yaml."
        if error.options:
            return InputError(f"{unknown_choice(group, choice, error.options)} {own}")
    if isinstance(error, OverrideParseException):
        return InputError(
            f"Hydra cannot parse {error.override}. Write key=value, and quote a value that has "
            """spaces, accents, commas or = twice: "dataset.path='my file.csv'"."""
        )
    if key := key_not_found(error):
        return unknown_key(key)
    if match := re.match(r"Multiple values for (\w+)\. .* \1: (\w+)", text):
        return InputError(
            f"{match[1]} has a default already. Write {match[1]}={match[2]}, with no +."
        )
    if match := re.match(r"Ambiguous value for argument '(.*)'", text):
        return InputError(
            f"{match[1]} has several values. Add -m to sweep over them, write a list as [a,b], or "
            """quote a comma: "dataset.path='a,b.csv'"."""
        )
    cause = f" {error.__cause__}".rstrip() if error.__cause__ and "\n" not in text else ""
    return InputError(" ".join((text + cause).partition("\n\n")[0].split("\n")[:2]))
