"""Run the benchmark, or some of its parts, and print Markdown tables."""

import argparse
import os
import warnings

# Before any numerical library loads, here and in the processes that this one starts.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or only one checkout might have its bytecode


def main() -> None:
    from benchmarks import accuracy, networks, options, solvers, step_search, waits

    parts = {
        "epochs": solvers.epochs,
        "accuracy": accuracy.accuracy,
        "options": options.options,
        "networks": networks.networks,
        "memory": solvers.memory,
        "waits": waits.waits,
    }
    on_request = {"auto_stable": step_search.stable, "auto_noise_floor": step_search.noise_floor}
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts | on_request, default=list(parts))
    parser.add_argument("--rounds", type=int, default=3, help="timings of which the best counts")
    chosen = parser.parse_args()
    warnings.simplefilter("ignore")  # timed runs are short on purpose
    for name in chosen.only:
        (parts | on_request)[name](chosen.rounds)


if __name__ == "__main__":
    main()
