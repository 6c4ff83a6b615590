"""Runs for tests to look at: made up, or run together in lanes."""

import itertools
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from shufflevr import methods
from shufflevr.engine.callbacks import Callbacks
from shufflevr.engine.loop import run
from shufflevr.engine.parts.sampling import Orders, make_sampler
from shufflevr.engine.plan import Plan
from shufflevr.runs.record import Record, StoredRun
from shufflevr.study.run_set import RunSet


def made_up(
    curve,
    label="A",
    lr=0.1,
    seed=0,
    status="finished",
    data="d",
    *,
    step=None,
    dataset="w8a",
    **config,
):
    epochs = np.arange(len(curve))
    config = {
        "dataset": {"name": "w8a"},
        "lr": lr,
        "seed": seed,
        "epochs": len(curve) - 1,
        **config,
    }
    facts = {
        "label": label,
        "dataset": dataset,
        "data_hash": data,
        "mu": 0.5,
        "n": 1,
        "path": "kernel",
        "rounding_check": "passed",
    }
    record = Record(status=status, lr=step or lr, config=config, **facts)
    history = {"epoch": epochs, "grad_norm_sq": np.array(curve), "loss_residual": np.array(curve)}
    history |= {"grad_evals": epochs, "seconds": epochs}
    return StoredRun(Path(), record, history)


def arranged(runs, options):
    return RunSet(runs).tuned(options)


def orders(sampler, n, m, seed):
    drawing = Orders(make_sampler(sampler), methods.Sgd(), seed, exact=m == n)
    return (drawing.draw(SimpleNamespace(n=n), None, epoch, m) for epoch in itertools.count())


def bundle(problem, name, steps, **keys):
    method = methods.BY_NAME[name]()
    keys = {"sampler": method.samplers[0], "m": problem.n, "epochs": 3, "lanes": True} | keys
    plan = Plan(problem=problem, method=method, lr=1.0, init=0.5, **keys)
    return run([replace(plan, lr=lr) for lr in steps], Callbacks())
