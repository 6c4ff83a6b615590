"""Run the benchmark, or some of its parts, and print Markdown tables."""

import argparse
import os
import warnings

# Before any numerical library loads, here and in the processes that this one starts.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or only one checkout might have its bytecode


def main() -> None:
    from benchmarks import (
        accuracy,
        commands,
        growth,
        inside,
        loading,
        networks,
        own_parts,
        paths,
        release,
        rounding,
        solvers,
        step_search,
        studies,
        terms,
        tracking,
        waits,
        wide,
    )

    parts = {
        "epochs": solvers.epochs,
        "problems": wide.problems,
        "l1": wide.l1_term,
        "terms": terms.terms,
        "weights": terms.weights,
        "intercept": terms.intercept,
        "built_on_ours": wide.built_on_ours,
        "bundles": paths.bundles,
        "written": paths.written,
        "options": paths.options,
        "inside": inside.inside,
        "own_parts": own_parts.own_parts,
        "accuracy": accuracy.accuracy,
        "weak_penalty": accuracy.weak_penalty,
        "losses": paths.losses,
        "networks": networks.networks,
        "kernels": release.kernels,
        "no_slower": release.built_on_ours,
        "auto_stable": step_search.stable,
        "auto_noise_floor": step_search.noise_floor,
        "auto_waits": step_search.waits,
        "short_waits": waits.short_waits,
        "uploads": waits.uploads,
        "tests": waits.tests,
        "single": commands.single,
        "ui": tracking.ui,
        "live": tracking.live,
        "rounding": rounding.rounding,
        "checks": rounding.checks,
        "sweep": commands.sweep,
        "cores": studies.cores,
        "memory": solvers.memory,
        "loading": loading.loading,
        "mapped": commands.mapped,
        "growth": growth.growth,
    }
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--rounds", type=int, default=5, help="timings behind each median")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", ".*starting gap is left")  # timed runs are short on purpose
    for name in options.only:
        parts[name](options.rounds)


if __name__ == "__main__":
    main()
