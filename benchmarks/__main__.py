"""Run benchmarks and print their tables. An interrupted run resumes."""

import argparse
import sys
import warnings
from pathlib import Path

import jax

try:
    from benchmarks import (
        batches,
        boxes,
        certified,
        chart,
        constrained,
        cores,
        coverage,
        cutest,
        energies,
        exploring,
        first_call,
        fitting,
        gate,
        global_fits,
        gpu,
        large_fits,
        models,
        offsets,
        paper,
        pinn,
        scale,
        scoreboard,
        small,
        solvers,
        swap,
        training,
        units,
        waits,
    )
    from benchmarks.common import LAST_RELEASE, Run, run_release
except ModuleNotFoundError as error:
    raise SystemExit(
        f'{error}. The benchmarks need an extra: pip install ".[benchmarks]"'
    ) from None

EXPERIMENTS = {
    "scoreboard": scoreboard.scoreboard,
    "covariances": scoreboard.covariances,
    "energies": energies.energies,
    "offsets": offsets.offsets,
    "gate": gate.gate,
    "fits": fitting.fits,
    "fit-speed": fitting.speed,
    "large-fits": large_fits.large_fits,
    "global-fits": global_fits.global_fits,
    "coverage": coverage.coverage,
    "models": models.models,
    "units": units.units,
    "nist": certified.nist,
    "cutest": cutest.standard,
    "perturbed": cutest.perturbed,
    "float32": cutest.float32,
    "bounded": cutest.bounded,
    "bounded-perturbed": cutest.bounded_perturbed,
    "constrained": constrained.small,
    "constrained-float32": constrained.float32,
    "constrained-large": constrained.large,
    "frontier": constrained.frontier,
    "profiles": paper.profiles,
    "table": paper.table_5_1,
    "accuracy": paper.accuracy,
    "large": paper.large,
    "batch": batches.batch,
    "waits": waits.counts,
    "gpu": gpu.gpu,
    "cores": cores.cores,
    "errors": batches.errors,
    "growth": batches.growth,
    "boxes": boxes.speed,
    "single": small.single,
    "chart": chart.speed,
    "explore": exploring.explore,
    "long": exploring.long_solve,
    "stencil": scale.stencil,
    "first-call": first_call.first_call,
    "first-step": first_call.first_step,
    "first-batch": first_call.first_batch,
    "first-extras": first_call.first_extras,
    "collectives": scale.collectives,
    "swap": swap.swap,
    "pinn": pinn.full_batch,
    "training": training.digits,
}


def main() -> None:
    """The command line."""
    listing = "\n".join(
        f"  {name:19}{experiment.__doc__}" for name, experiment in EXPERIMENTS.items()
    )
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        description=__doc__,
        epilog=f"experiments:\n{listing}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("experiments", nargs="*", help="by default, all of them")
    parser.add_argument("--quick", action="store_true", help="a small subset of each")
    parser.add_argument("--report-only", action="store_true", help="measure nothing new")
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("benchmark-results"),
        help="the folder for results; delete a file there to measure afresh",
    )
    parser.add_argument(
        "--solver",
        action="append",
        choices=[*solvers.NAMES, *constrained.SOLVERS],
        metavar="NAME",
        help="where peers are compared one by one, run this solver only; may be repeated",
    )
    parser.add_argument(
        "--release", metavar="REVISION", help="measure the package of this git revision instead"
    )
    parser.add_argument(
        "--against", default=LAST_RELEASE, metavar="REVISION", help="what the gate compares with"
    )
    options = parser.parse_args()
    if unknown := set(options.experiments) - set(EXPERIMENTS):
        parser.error(f"no experiment {min(unknown)!r}; choose from {', '.join(EXPERIMENTS)}")

    folder = options.out / "quick" if options.quick else options.out
    run = Run(folder, options.quick, options.report_only, options.solver or (), options.against)
    if revision := options.release:
        sys.exit(run_release(revision, run.of_release(revision), options.experiments).wait())

    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")  # the peers warn freely on problems that they fail
    print(f"jax {jax.__version__} on {jax.devices()[0].device_kind}; results in {folder}")
    for name in options.experiments or EXPERIMENTS:
        print(f"\n## {name}\n\n{EXPERIMENTS[name].__doc__}\n\n{EXPERIMENTS[name](run)}", flush=True)


if __name__ == "__main__":
    main()
