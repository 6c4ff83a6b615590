"""Which search a run gets, and under which limit."""

from dataclasses import replace

import numpy as np

from shufflevr.engine.backends.base import Backend
from shufflevr.engine.backends.selection import select_backend
from shufflevr.engine.plan import Plan
from shufflevr.engine.result import Trial
from shufflevr.engine.step_search.by_final_error import search_by_final_error
from shufflevr.engine.step_search.by_rate import search_by_rate
from shufflevr.engine.step_search.stability import StabilityLimit
from shufflevr.engine.step_search.trials import Trials
from shufflevr.methods.base import built_in
from shufflevr.problems import Optimum
from shufflevr.support.terminal.progress import progress_bar

_AT_REST = 1e-9  # a move away from the optimum, relative to the start's distance from it


def choose_step(
    plan: Plan, backend: Backend, optimum: Optimum | None, *, progress: bool
) -> tuple[float, list[Trial]]:
    """Return the step size for a run on `backend`, and every trial that led to it."""
    if plan.inner_every or plan.arithmetic != "fast":  # these are to change no step size
        plan = replace(plan, inner_every=0, arithmetic="fast")
        backend = select_backend(plan)
    with progress_bar("Choosing lr", None, "epoch", show=progress) as bar:
        trials = Trials(plan, backend, bar.update)
        if not trials.first_grad_norm_sq > 0:
            return trials.cautious_step, []
        limit = StabilityLimit(trials)
        if _ends_on_a_noise_floor(trials, optimum):
            step = search_by_final_error(trials, limit, optimum)
        else:
            step = search_by_rate(trials, limit)
    return step, trials.done


def _ends_on_a_noise_floor(trials: Trials, optimum: Optimum | None) -> bool:
    """A user's method does so if an epoch from the optimum leads away from it."""
    plan = trials.plan
    if plan.m < plan.problem.n:
        return True
    if built_in(plan.method) or optimum is None:
        return bool(getattr(plan.method, "noisy", False))
    one_epoch = {"schedule": "constant", "epochs": 1, "max_passes": None}
    stepper = trials.start([trials.cautious_step], init=optimum.weights, **one_epoch)
    stepper = trials.advanced(stepper)
    moved, distance = (np.linalg.norm(w - optimum.weights) for w in (stepper.w, plan.start()))
    return bool(moved > _AT_REST * distance)
