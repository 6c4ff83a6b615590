"""The typed form of a composed config."""

import math
import re
from collections.abc import Callable
from dataclasses import fields
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, ConfigDict, Field, WrapValidator, create_model

from shufflevr.cli.config.resolvers import checked_name
from shufflevr.data.spec import DataSpec
from shufflevr.engine.keys import DEFAULTS, RunKeys, check_key
from shufflevr.engine.parts.schedules import BUILT_IN as SCHEDULES
from shufflevr.methods.base import SAMPLERS
from shufflevr.runs.upgrade import IMPLIED_PROBLEM_KEYS, PROBLEMS_WITH_IMPLIED_L1
from shufflevr.study.follow_ups import FollowUps
from shufflevr.study.options import Options
from shufflevr.support.errors import InputError, require_count
from shufflevr.support.inputs.keys import Keys
from shufflevr.support.inputs.sections import Section, Text
from shufflevr.support.overrides import is_package_name

_NO_PART_OF_A_RUN = ("name", "tags", "data_dir", "download", "force", "tracking", "report")
_OUR_TAGS = ("best", "code_version", "command", "kind", "label", "seeds", "status", "superseded")


def _batch(value: Any) -> Any:
    if value in (None, "auto", "theory"):
        return value
    whole = int(value) if isinstance(value, float) and value.is_integer() else value
    return require_count("mode.m (if not auto or theory)", whole, 1)


def _own_tags(tags: dict[str, str]) -> dict[str, str]:
    for key in tags:
        if key in _OUR_TAGS or not re.fullmatch(r"\w[\w -]{0,199}", key):
            raise InputError(
                f"tags.{key} is one of ours, or has signs that MLflow refuses. Rename it."
            )
    return tags


def _with_infinity_as_text(value: Any) -> Any:
    """JSON has no infinity, and a bound may be one."""
    if isinstance(value, dict):
        return {key: _with_infinity_as_text(each) for key, each in value.items()}
    if isinstance(value, list):
        return list(map(_with_infinity_as_text, value))
    return str(value) if isinstance(value, float) and math.isinf(value) else value


class Target(Section):
    """A class to build. Its other keys are checked against its signature."""

    model_config = ConfigDict(extra="allow")
    target: str = Field(alias="_target_")
    name: Text | None = None

    @property
    def title(self) -> str:
        return self.name or self.target.rpartition(".")[2]


class Part(Section):
    """A built-in sampler or schedule by its name, or a user's by `_target_`."""

    model_config = ConfigDict(extra="allow")
    name: Text | None = None
    target: str | None = Field(None, alias="_target_")

    @property
    def own(self) -> Target | None:
        """A target that is set on the command line leaves the default choice's name behind."""
        name = None if self.name in (*SAMPLERS, *SCHEDULES) else self.name
        keys = {"_target_": self.target, "name": name, **(self.model_extra or {})}
        return Target.model_validate(keys) if self.target else None

    def identity(self) -> Keys:
        if (own := self.own) is None:
            return self.model_dump(mode="json", exclude={"target"})
        is_taken = own.title in (*SAMPLERS, *SCHEDULES)
        name = f"own {own.title}" if is_taken else own.title
        return own.model_dump(mode="json", by_alias=True) | {"name": name}


class Term(Part):
    """`none`, or a ProximalTerm by its `_target_`."""

    @property
    def own(self) -> Target | None:
        keys = {"_target_": self.target, "name": None if self.name == "none" else self.name}
        return Target.model_validate(keys | (self.model_extra or {})) if self.target else None


class Mode(Section):
    name: Literal["exact", "inexact"]
    m: Annotated[int | str | None, BeforeValidator(_batch)] = None
    eps: float | None = Field(None, gt=0)
    growth: float = Field(1.0, ge=1)


class Tracking(Section):
    enabled: bool
    uri: str | None = Field(repr=False)
    experiment: Text | None = Field(max_length=256)


class _Groups(Section):
    dataset: DataSpec
    problem: Target
    algo: Target
    sampler: Part
    mode: Mode


def _field(name: str, kind: Any) -> tuple[Any, Any]:
    def in_bounds(value: Any, convert: Callable[[Any], Any]) -> Any:
        converted = convert(_with_infinity_as_text(value))
        check_key(name, value if isinstance(value, bool) else converted)  # true would pass as 1
        return converted

    return Annotated[kind, WrapValidator(in_bounds)], DEFAULTS[name]


_FIELDS: Any = {key.name: _field(key.name, key.type) for key in fields(RunKeys)}
_GroupsAndKeys: Any = create_model("_GroupsAndKeys", __base__=_Groups, **_FIELDS)


class RunConfig(FollowUps, _GroupsAndKeys):
    """A key with a default is one that a user's own config folder may lack."""

    schedule: Part = Part(name=DEFAULTS["schedule"], _target_=None)
    term: Annotated[Term, BeforeValidator(_with_infinity_as_text)] = Term(
        name="none", _target_=None
    )
    measure: dict[Text, str] = Field(default_factory=dict)
    measure_memory: bool
    name: Annotated[Text | None, AfterValidator(checked_name)] = None
    tags: Annotated[dict[Text, Text], AfterValidator(_own_tags)] = Field(default_factory=dict)
    data_dir: Text | None
    download: bool
    force: bool
    tracking: Tracking
    report: Options
    algo_choice: str | None = Field(None, exclude=True)  # not a key: Hydra knows it

    def identity(self) -> Keys:
        """Return the keys that decide a run's numbers. They are all that is stored or uploaded."""
        elsewhere = {*_NO_PART_OF_A_RUN, *FollowUps.model_fields}
        identity = self.model_dump(mode="json", by_alias=True, exclude=elsewhere)
        dataset = self.dataset.model_dump(mode="json", exclude_defaults=True, exclude={"url"})
        identity["dataset"] = {"normalize": self.dataset.normalize, **dataset}
        identity["algo"]["name"], identity["problem"]["name"] = self.algo.title, self.problem.title
        identity["sampler"] = self.sampler.identity()
        identity["schedule"] = self.schedule.identity()
        # Left out where they do nothing, so that stored runs keep their names.
        identity["term"] = self.term.own and self.term.identity()
        if identity["problem"].get("l1") == 0 and self.problem.target in PROBLEMS_WITH_IMPLIED_L1:
            del identity["problem"]["l1"]
        if is_package_name(self.problem.target):
            keys = identity["problem"].items()
            identity["problem"] = {k: v for k, v in keys if (k, v) not in IMPLIED_PROBLEM_KEYS}
        if self.mode.growth == 1:
            del identity["mode"]["growth"]
        if self.mode.m != "theory":
            del identity["mode"]["eps"]
        return identity

    def saved(self) -> Keys:
        """Return a config that runs this run again by itself. It leaves out the tracking URI."""
        config = self.model_dump(mode="json", by_alias=True)
        config |= {key: field.default for key, field in FollowUps.model_fields.items()}
        config["tracking"]["uri"] = None
        config["mode"] = Mode(name="exact", eps=None, growth=1.0).model_dump()
        if self.mode.name != "exact":
            config["mode"] |= self.identity()["mode"]
        for group in ("sampler", "schedule", "term"):
            config[group] = getattr(self, group).model_dump(by_alias=True, exclude_unset=True)
        return config

    def targets(self) -> list[Target]:
        """Return all that may name a user's code."""
        return [self.algo, self.problem, *self.own_parts().values()]

    def own_parts(self) -> dict[str, Target]:
        """Return the user's sampler, schedule, term and measures, by their keys."""
        parts = {"sampler": self.sampler.own, "schedule": self.schedule.own}
        if (term := self.term.own) and not is_package_name(term.target):
            parts["term"] = term
        parts |= {f"measure.{k}": Target(_target_=path) for k, path in self.measure.items()}
        return {key: part for key, part in parts.items() if part}
