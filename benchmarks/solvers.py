"""shufflevr against the peers: time per epoch, and memory."""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from scipy import sparse

import shufflevr
from benchmarks import peers
from benchmarks.common import best_times, in_new_process, peak_growth, seconds, show_columns
from benchmarks.peers import LAM, NEAREST, PEERS
from shufflevr.support.arrays import Matrix, Vector

DATA_SETS = ("w8a", "ijcnn1", "news20", "fashion_mnist")
_EIGHT_STEPS = [0.02, 0.01, 0.005, 0.002, 0.001, 5e-4, 2e-4, 1e-4]
_FEW, _MANY = 2, 12
_IN_A_SWEEP = "rr_svrg, for each of eight step sizes in a sweep"


def _fits(name: str) -> dict[str, Callable[[int], object]]:
    """Return calls that take a number of epochs. Ours log their metrics after each."""
    data = peers.load(name)
    problem, X = shufflevr.Logistic(data.rows, data.y, LAM), peers.for_peers(name, data)

    def alone(method: str, lr: float, epochs: int) -> None:
        shufflevr.solve(problem, method, lr=lr, epochs=epochs)

    def in_a_sweep(epochs: int) -> None:
        shufflevr.compare(problem, ["rr_svrg"], _EIGHT_STEPS, 1, epochs=epochs, progress=False)

    return {peer: partial(peers.fit, peer, X, np.array(data.y)) for peer in PEERS} | {
        "rr_svrg": partial(alone, "rr_svrg", 0.001),
        "adj_sarah": partial(alone, "adj_sarah", 0.001),
        "adj_sarah at lr=0.1": partial(alone, "adj_sarah", 0.1),
        _IN_A_SWEEP: in_a_sweep,
    }


def epochs(rounds: int) -> None:
    """Ours is a whole call. A peer's is the difference of two, which leaves out its set-up."""
    columns: dict[str, dict[str, str]] = {}
    for name in DATA_SETS:
        fits = _fits(name)
        calls = [(key, _MANY) for key in fits] + [(peer, _FEW) for peer in PEERS]
        times = best_times(
            {(k, n): partial(seconds, partial(fits[k], n)) for k, n in calls}, rounds
        )
        each = {key: times[key, _MANY] / _MANY for key in fits}
        each |= {key: (times[key, _MANY] - times[key, _FEW]) / (_MANY - _FEW) for key in PEERS}
        each[_IN_A_SWEEP] /= len(_EIGHT_STEPS)
        columns[name] = {k: f"{1000 * t:.1f} ({t / each[NEAREST]:.2f})" for k, t in each.items()}
    show_columns("Milliseconds per epoch (relative to cyanure's SVRG)", columns)


def _our_peak(name: str) -> int:
    def run() -> None:
        shufflevr.solve(peers.our_problem(name), lr=0.001, epochs=_FEW, optimum=False)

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
