"""Sort a sweep's runs into bundles, and the bundles into Hydra jobs.

A bundle's runs differ only in their step, and take their epochs together in lanes. A job is a
bundle, or several short ones that differ only in their seed.
"""

import json
from dataclasses import asdict, dataclass
from typing import NamedTuple

from shufflevr.cli.config.grid import Choice, quoted
from shufflevr.engine.backends.kernel_selection import kernel_backend
from shufflevr.problems.linear.base import compiled_model
from shufflevr.runs.record import Record
from shufflevr.runs.recorder import Job
from shufflevr.study.grid_positions import bundled, grouped
from shufflevr.support.inputs.keys import Keys
from shufflevr.support.storage.digests import digest_values

_SECONDS_PER_RUN, _SECONDS_PER_LOG = 0.02, 2e-4
_MOST_BUNDLES_IN_A_JOB = 100  # its command line names them all


class Planned(NamedTuple):
    """What is kept of a job. The job itself would keep its problem in memory."""

    name: str
    choice: Choice
    record: Record
    capacity: int
    seconds: float  # a rough guess, which serves only to order and pack the work


def planned(choice: Choice, job: Job) -> Planned:
    plan, model = job.plan, compiled_model(job.plan.problem)
    # Rough costs of a step, as measured on one machine.
    if model is None or not plan.compiled:
        nanoseconds = 20_000 / plan.batch + plan.problem.d / 10
    elif kernel_backend(plan):
        nanoseconds = 100 + 2 * len(model.rows.values) / plan.problem.n
    else:
        nanoseconds = 200 + 2 * plan.problem.d / plan.batch
    epochs = plan.budget / (2 * plan.m) if plan.max_passes else plan.epochs
    seconds = _SECONDS_PER_RUN + (epochs + 1) * (_SECONDS_PER_LOG + 1e-9 * nanoseconds * plan.m)
    return Planned(job.name, choice, job.record, job.capacity, seconds)


@dataclass(frozen=True)
class Assignment:
    """The `bundle` key of a job: what to run, where, and for which command."""

    bundles: list[list[tuple[str, float | str, int]]]  # each run's folder name, lr and seed
    keys: Keys  # those that a rerun may have changed, as they are for all these runs
    folder: str
    lease: str
    since: float  # runs that began before this are to be done again
    alone: bool = False  # each is being timed

    def as_override(self) -> str:
        return f"+bundle={quoted(json.dumps(asdict(self), separators=(',', ':')))}"

    @classmethod
    def parse(cls, text: str) -> "Assignment":
        return cls(**json.loads(text))


Bundle = list[Planned]


def _apart_from_step_and_seed(run: Planned) -> str:
    return digest_values(run.choice.config.model_dump(mode="json", exclude={"lr", "seed"}))


def pack(pending: list[Planned], workers: int, longest: float) -> list[list[Bundle]]:
    """Return the jobs, longest first. Each is worth about `longest` seconds, if work allows."""
    families = [bundled(runs) for runs in grouped(pending, _apart_from_step_and_seed).values()]

    def seconds(bundles: list[Bundle]) -> float:
        return sum(bundle[0].seconds for bundle in bundles)

    enough, jobs = min(longest, sum(map(seconds, families)) / (2 * workers)), []
    for family in families:
        size = max(1, min(int(enough / family[0][0].seconds), _MOST_BUNDLES_IN_A_JOB))
        jobs += [family[k : k + size] for k in range(0, len(family), size)]
    # Among equals, each family's first job leads, so that two workers compile different kernels.
    firsts = {family[0][0].name for family in families}
    return sorted(jobs, key=lambda job: (seconds(job), job[0][0].name in firsts), reverse=True)
