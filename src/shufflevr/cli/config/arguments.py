"""The command line, put into the shape that Hydra's parser needs."""

import argparse
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

import yaml

from shufflevr.cli.config import hydra_files, mistakes
from shufflevr.support.errors import InputError
from shufflevr.support.machine.shell import command_line
from shufflevr.support.storage.files import CONF
from shufflevr.support.terminal.redact import anonymous

# Only some choices of these groups have a given key.
OWN_KEYS = ("algo.", "dataset.", "problem.", "sampler.", "schedule.", "term.")
_CONFIG_PATH = ("--config-path", "-cp")
_CONFIG_FOLDERS = (*_CONFIG_PATH, "--config-dir", "-cd")
_TAKES_A_VALUE = {
    *_CONFIG_FOLDERS,
    *("--config-name", "-cn", "--cfg", "-c", "--package", "-p"),
    *("--experimental-rerun", "--info", "-i"),
}
_NAMES_A_FOLDER = re.compile(
    r"(--config-path|-cp|--config-dir|-cd|\+*(hydra\.sweep\.dir|report\.mplstyle))="
)
_PLAIN = "tracking.enabled=false ++report.mplstyle=null"  # a style file is not copied
_EXPRESSION_KEY = re.compile(r"(\+*(?:lr|problem\.lam|problem\.l1)=)(.*)", re.S)
_ENTRY_OF_A_MAPPING = re.compile(r"report\.(labels|styles|titles|ylim|ylabels)\.")
_HYDRA_FUNCTION = re.compile(r"(?<!\w)(?!sqrt\b|log\b)[a-z_]+\(|['\"\[{]")


def apart(words: list[str]) -> tuple[list[str], list[str]]:
    """Return the flags, each joined to its value, and the overrides."""
    flags: list[str] = []
    overrides: list[str] = []
    for word in words:
        waiting = flags and flags[-1] in _TAKES_A_VALUE and not word.startswith("-")
        if waiting and not ("=" in word and flags[-1] in ("--info", "-i")):
            flags[-1] += f"={word}"
        elif word.startswith("-"):
            flags.append(word)
        else:
            overrides.append(word)
    return flags, overrides


def _quoted(override: str) -> str:
    """Hydra would take the brackets in lr=1/(2*n*L) for a call, and knows no ^."""
    match = _EXPRESSION_KEY.fullmatch(override)
    if not match or not re.search(r"[(^]", match[2]) or _HYDRA_FUNCTION.search(match[2]):
        return override
    return match[1] + ",".join(
        f"'{v}'" if re.search(r"[(^]", v) else v for v in match[2].split(",")
    )


def _absolute(flag: str) -> str:
    """Hydra would look for a relative config path inside this package."""
    name, _, value = flag.partition("=")
    if name not in _CONFIG_PATH or not value:
        return flag
    path = Path(value).expanduser().resolve()
    if path.name == ".hydra" and not path.exists():
        _restore_config(path)
    return f"{name}={path}"


def _restore_config(folder: Path) -> None:
    """A stored sweep may have a run's config in result.json alone."""
    from shufflevr.runs import on_disk

    if not (folder.parent / on_disk.RESULT).exists():
        return
    config = yaml.safe_load((CONF / "config.yaml").read_text(encoding="utf-8"))
    del config["defaults"], config["hydra"]
    on_disk.write_config(folder.parent, config | on_disk.read_run(folder.parent).record.config)


def checked_words(words: list[str]) -> list[str]:
    """Return a command line without the + that Hydra's manual puts before `experiment`.

    Refuse a key that is given as a flag, and Hydra's reruns from a pickle.
    """
    for word, following in zip(words, [*words[1:], "VALUE"], strict=True):
        key, _, value = word.removeprefix("--").partition("=")
        is_a_flag = word.startswith("--") and not word.startswith(("--config", "--multirun"))
        if is_a_flag and (key := key.replace("-", "_")) in mistakes.homes():
            raise InputError(f"{key} is a key, and no flag. Write {key}={value or following}.")
    if any(re.search("PickleJobInfoCallback|^--experimental-rerun", word) for word in words):
        raise InputError(
            "No config is pickled here. To repeat a run, use --config-path=RUN/.hydra."
        )
    is_our_config = not any(flag.startswith(("--config-n", "-cn")) for flag in words)
    return [re.sub(r"^\+(?=experiment=)", "", word) if is_our_config else word for word in words]


def config_folders(words: list[str]) -> list[Path]:
    """Return the folders that a command line names for configs, which may hold code too."""
    flags = (flag.partition("=") for flag in apart(words)[0])
    return [Path(v).expanduser().resolve() for name, _, v in flags if name in _CONFIG_FOLDERS]


def for_hydra(words: list[str], swept: Collection[str] = ()) -> list[str]:
    """Rewrite the command line for Hydra. Keys in `swept` become a sweep over their one value."""
    flags, overrides = apart(words)

    def reworded(override: str) -> str:
        key, _, value = override.partition("=")
        if key in swept:
            return f"{key}=choice({value})"
        return f"++{override}" if _ENTRY_OF_A_MAPPING.match(key) else _quoted(override)

    if any(re.match(r"\+*hydra\.output_subdir=(?!null$)", word) for word in overrides):
        raise InputError("hydra.output_subdir cannot be set: a run's config is always in .hydra/.")
    return [*map(reworded, overrides), *hydra_files.OVERRIDES, *map(_absolute, flags)]


def recorded(words: list[str]) -> str:
    """Return a sweep's command as it is stored, without where it was tracked."""
    flags, overrides = apart(words)
    flags = [flag for flag in flags if flag not in ("-m", "--multirun")]
    return command_line(
        anonymous(["shufflevr", "-m", *flags, *map(_with_home_quoted, untracked(overrides))])
    )


def _with_home_quoted(override: str) -> str:
    """Hydra takes the ~ that will stand for the home folder only in quotes."""
    key, _, value = override.partition("=")
    if re.search(r"""['"\[{]""", value):
        return override
    parts = (f"'{part}'" if anonymous(part).startswith("~") else part for part in value.split(","))
    return f"{key}={','.join(parts)}" if value else override


def repeated(words: list[str], sources: str) -> str:
    """Return the command that runs a sweep again, in its folder and from its copied `sources`."""
    kept = [word for part in apart(words) for word in part if not _NAMES_A_FOLDER.match(word)]
    return f"{recorded([*kept, f'--config-path={sources}', 'hydra.sweep.dir=again'])} {_PLAIN}"


def untracked(overrides: list[str]) -> list[str]:
    return [word for word in overrides if not word.lstrip("+").startswith("tracking")]


@contextmanager
def help_of_any_type() -> Iterator[None]:
    """Let Hydra 1.3 pass an object as a `help`, which argparse refuses from Python 3.14."""
    check = getattr(argparse.ArgumentParser, "_check_help", None)
    if check is None:
        yield
        return

    def check_strings(parser: argparse.ArgumentParser, action: argparse.Action) -> None:
        if isinstance(action.help, str):
            check(parser, action)

    argparse.ArgumentParser._check_help = check_strings  # type: ignore[attr-defined]
    try:
        yield
    finally:
        argparse.ArgumentParser._check_help = check  # type: ignore[attr-defined]
