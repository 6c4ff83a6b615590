"""shufflevr against the peers: time per epoch, time to accuracy, and memory."""

import itertools
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

import shufflevr
from benchmarks import peers
from benchmarks.common import in_new_process, medians, peak_growth, seconds, show_columns
from benchmarks.peers import LAM, NEAREST, PEERS
from shufflevr.support.arrays import Matrix, Vector

DATA_SETS = ("w8a", "ijcnn1", "news20", "fashion_mnist")
_TIMED = list(itertools.product(("adj_sarah", "rr_svrg"), (0.1, 0.001)))
_FEW, _MANY = 2, 8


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
        for method, lr in dict(_TIMED if warm else ()).items():  # the kernels and the optimum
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
