"""shufflevr against the peers: time per epoch, time to accuracy, and memory."""

import itertools
import tempfile
from bisect import bisect_left
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

import shufflevr
from benchmarks import peers
from benchmarks.common import in_new_process, medians, peak_growth, seconds, show_columns
from benchmarks.peers import LAM, NEAREST, PEERS
from shufflevr.arrays import Matrix, Vector

DATA_SETS = ("w8a", "ijcnn1", "news20", "fashion_mnist")
TARGET = 1e-16
_TIMED = list(itertools.product(("adj_sarah", "rr_svrg"), (0.1, 0.001)))
_TUNED = list(
    itertools.product(
        ("adj_sarah", "rr_sarah", "rr_svrg", "saga"), (0.3, 0.1, 0.05, 0.03, 0.02, 0.01, 0.005)
    )
)
_FEW, _MANY, _TUNING_EPOCHS, _MOST_PEER_EPOCHS = 2, 8, 12, 32


def epoch_seconds(
    problem: shufflevr.Logistic, method: Any, epochs: int = _MANY, **keys: Any
) -> float:
    result = shufflevr.solve(problem, method, epochs=epochs, log_every=epochs, **keys)
    return result.history["seconds"][-1] / result.epochs


class Contest:
    def __init__(self, name: str, *, warm: bool = True) -> None:
        self.name, data = name, peers.load(name)
        self.problem = shufflevr.Logistic(data.rows, data.y, LAM)
        self.X, self.y = peers.for_peers(name, data), np.array(data.y)
        self.bytes = data.y.nbytes + sum(getattr(field, "nbytes", 0) for field in data.rows)
        for method, lr in dict(_TUNED if warm else ()).items():  # the kernels and the optimum
            shufflevr.solve(self.problem, method, lr=lr, epochs=1)

    def our_epoch(self, method: str, lr: float) -> float:
        return epoch_seconds(self.problem, method, lr=lr, optimum=False)

    def peer_epoch(self, peer: str) -> float:
        """The difference of two fits, so that a peer's set-up is not held against it."""
        few, many = (seconds(partial(peers.fit, peer, self.X, self.y, k)) for k in (_FEW, _MANY))
        return (many - few) / (_MANY - _FEW)

    def monitoring(self, method: str, lr: float) -> float:
        """Return the time that logging every epoch adds, as a share of the solver's."""
        results = []
        total = seconds(
            lambda: results.append(shufflevr.solve(self.problem, method, lr=lr, epochs=20))
        )
        return total / results[0].history["seconds"][-1] - 1

    def tune(self) -> tuple[str, float, int]:
        found = []
        for method, lr in _TUNED:
            history = shufflevr.solve(
                self.problem, method, lr=lr, epochs=_TUNING_EPOCHS, optimum=False
            ).history
            for k in np.flatnonzero(history["grad_norm_sq"] <= TARGET)[:1]:
                found.append((history["seconds"][k], method, lr, int(k)))
        return min(found)[1:]

    def untuned(self) -> Callable[[], object]:
        """Return a call that reaches the target with no knowledge but the count of epochs."""
        call = partial(shufflevr.solve, self.problem, "rr_svrg", optimum=False)
        count = int(np.flatnonzero(call(epochs=30).history["grad_norm_sq"] <= TARGET)[0])
        return partial(call, epochs=count, log_every=count)

    def peer_epochs_needed(self, peer: str) -> tuple[int, float]:
        """Return the fewest epochs that reach the target, or that come closest, and the error."""

        @cache
        def error(epochs: int) -> float:
            gradient = self.problem.gradient(peers.fit(peer, self.X, self.y, epochs))
            return float(gradient @ gradient)

        goal = max(TARGET, error(_MOST_PEER_EPOCHS))
        fewest = bisect_left(range(_MOST_PEER_EPOCHS), True, 1, key=lambda k: error(k) <= goal)
        return fewest, error(fewest)


def _bandwidth() -> float:
    far_beyond_cache = np.ones(1 << 27)
    timed = medians({"read": lambda: seconds(lambda: far_beyond_cache @ far_beyond_cache)}, 5)
    return far_beyond_cache.nbytes / timed["read"]


def epochs(rounds: int) -> None:
    columns, bandwidth = {}, _bandwidth()
    for name in DATA_SETS:
        contest = Contest(name)
        measures: dict[str, Callable[[], float]] = {
            peer: partial(contest.peer_epoch, peer) for peer in PEERS
        }
        measures |= {f"{m}, lr={lr:g}": partial(contest.our_epoch, m, lr) for m, lr in _TIMED}
        times = medians(measures, rounds) | {
            f"one pass at {bandwidth / 1e9:.0f} GB/s": contest.bytes / bandwidth
        }
        column = {key: f"{1000 * t:.2f} ({times[NEAREST] / t:.1f}x)" for key, t in times.items()}
        shares = medians(
            {
                f"monitoring {m}, lr={lr:g}": partial(contest.monitoring, m, lr)
                for m, lr in _TIMED[:1]
            },
            rounds,
        )
        columns[name] = column | {key: f"+{share:.0%}" for key, share in shares.items()}
    show_columns("Milliseconds per epoch (speed relative to cyanure's SVRG)", columns)


def accuracy(rounds: int) -> None:
    columns = {}
    for name in DATA_SETS:
        contest = Contest(name)
        method, lr, count = contest.tune()
        keys = {"lr": lr, "epochs": count, "log_every": count, "optimum": False}
        calls = {
            "shufflevr, tuned beforehand": partial(
                shufflevr.solve, contest.problem, method, **keys
            ),
            "shufflevr rr_svrg, lr=auto included": contest.untuned(),
        }
        errors = {}
        for peer in PEERS:
            needed, errors[peer] = contest.peer_epochs_needed(peer)
            calls[peer] = partial(peers.fit, peer, contest.X, contest.y, needed)
        times = medians({key: partial(seconds, call) for key, call in calls.items()}, rounds)
        column = {key: f"{1000 * t:.0f} ({t / times[PEERS[-1]]:.2f}x)" for key, t in times.items()}
        for peer, error in errors.items():
            if error > TARGET:
                column[peer] += f", stops at {error:.0e}"
        columns[name] = column | {"tuned method, step and epochs": f"{method}, {lr:g}, {count}"}
    show_columns(f"Milliseconds to grad_norm_sq <= {TARGET:g} (time relative to L-BFGS)", columns)


def _our_peak(name: str) -> int:
    def run() -> None:
        shufflevr.solve(peers.our_problem(name), lr=0.1, epochs=_FEW, optimum=False)

    run()  # loads the libraries and kernels, which are not counted for the peers either
    return peak_growth(run)


def _peer_peak(peer: str, file: Path, y: Vector) -> int:
    def run() -> None:
        X: Matrix = np.load(file) if file.suffix == ".npy" else sparse.load_npz(file)
        peers.fit(peer, X, y, _FEW)

    run()
    return peak_growth(run)


def memory(rounds: int) -> None:
    columns = {}
    for name in DATA_SETS:
        data = peers.load(name)
        X, ours = peers.for_peers(name, data), in_new_process(_our_peak, name)
        with tempfile.TemporaryDirectory() as folder:
            file = Path(folder) / ("X.npz" if sparse.issparse(X) else "X.npy")
            sparse.save_npz(file, X, compressed=False) if sparse.issparse(X) else np.save(file, X)
            peaks = {
                peer: in_new_process(_peer_peak, peer, file, np.array(data.y)) for peer in PEERS
            }
        column = {peer: f"{peak / 1e6:.0f} ({peak / ours:.1f}x)" for peer, peak in peaks.items()}
        columns[name] = {"shufflevr adj_sarah": f"{ours / 1e6:.0f}"} | column
    show_columns("Peak memory in MB, data included (relative to ours)", columns)
