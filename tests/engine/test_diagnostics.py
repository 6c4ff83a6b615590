"""A method's own diagnostics are logged everywhere, and change nothing."""

import random

import numpy as np
import pytest
from helpers import SERIAL, small_data, write_method

import shufflevr
from shufflevr import InputError, Logistic, methods, solve
from shufflevr.engine.columns import is_reserved
from shufflevr.engine.keys import DEFAULTS

PROBLEM = Logistic(*small_data(n=80, density=1))


class Noisy(methods.SgdMomentum):
    def epoch(self, problem, w, order, lr):
        return super().epoch(problem, w + 1e-3 * self.rng.random(), order, lr)


class Meddles(Noisy):
    def diagnostics(self, problem, w):
        size = self.momentum @ self.momentum
        self.momentum *= 2
        self.beta = self.rng.random()
        w += problem.gradient(w) + problem.gradient(w, 0) + random.random()
        return {"momentum_sq": size, "late": 1 if size else None}


@pytest.mark.parametrize("compiled", [True, False])
def test_diagnostics_change_no_weight_count_or_draw(compiled):
    before = random.getstate()
    plain, logged = (
        solve(PROBLEM, kind(), lr=0.01, epochs=4, log_every=2, compiled=compiled)
        for kind in (Noisy, Meddles)
    )
    assert logged.weights.tobytes() == plain.weights.tobytes() and logged.path == plain.path
    assert list(logged.history["grad_evals"]) == list(plain.history["grad_evals"])
    assert logged.method.rng.random() == plain.method.rng.random() and random.getstate() == before
    final = plain.method.momentum
    assert list(logged.history["momentum_sq"][[0, 2]]) == [0, final @ final]
    assert np.isnan(logged.history["late"][0]) and logged.status == "finished"


def test_epoch_0_counts_nothing_although_start_has_run():
    method = methods.Saga()
    method.diagnostics = lambda problem, w: {"w_0": w[0]}
    history = solve(PROBLEM, method, lr=0.1, epochs=1, compiled=False).history
    assert list(history["grad_evals"]) == [0, 160] and history["w_0"][0] == 0


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"loss": 1}, "built-in metric"),
        ({"lr": 1}, "my_lr"),
        ({"a,b": 1}, "letters"),
        ({"v": np.ones(2)}, "its norm"),
    ],
)
def test_what_cannot_be_logged_is_refused(values, words):
    method = Noisy()
    method.diagnostics = lambda problem, w: values
    with pytest.raises(InputError, match=words):
        solve(PROBLEM, method, lr=0.01, compiled=False)


@pytest.mark.slow
def test_diagnostics_reach_the_files_mlflow_and_the_report(shell):
    source = """
class Mine(shufflevr.methods.GradientDescent):
    def diagnostics(self, problem, w):
        return {"first weight": -abs(w[1]), "size": w @ w}
"""
    write_method(shell.folder, "logs", source)
    sweep = ("-m", "--config-dir=.", "lr=1", "epochs=30", "compiled=false", SERIAL)
    sweep += ("report.metrics=[size,first weight]", "report.first_epoch=0", "hydra.sweep.dir=s")
    assert "Unknown report.metrics 'size'" in shell.refused(*sweep, "algo=gd")
    shell.ok(*sweep, "algo=logs,gd")
    table = shufflevr.load(shell.folder / "s")
    own = table[table.algo == "Mine"]
    assert own["size"].iloc[-1] > 0 > own["first weight"].iloc[-1]
    own = {c for c in table if "." not in c and not is_reserved(c)} - DEFAULTS.keys()
    assert own == {"size", "first weight"}
    client, tracked = shell.mlflow()
    (run,) = (run for run in tracked if "size" in run.data.metrics)
    assert len(client.get_metric_history(run.info.run_id, "first weight")) == 31
    assert "& size & first weight" in (shell.folder / "s/report/summary.tex").read_text()
