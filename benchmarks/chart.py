"""One chart of the timed experiments."""

from matplotlib.figure import Figure

from benchmarks import zoo
from benchmarks.common import Run

# Each experiment, its title, and the peers of which the faster counts.
_PANELS = {
    "models": ("Held-out models\nagainst optax.lbfgs", ["optax L-BFGS"]),
    "batch": (
        "8,192 problems under vmap\nagainst the faster of optax and optimistix",
        ["optax L-BFGS", "optimistix L-BFGS"],
    ),
    "boxes": ("Bounds\nagainst jaxopt's L-BFGS-B", ["jaxopt L-BFGS-B"]),
}


def speed(run: Run) -> str:
    """The peer's time over ours, from the models, batch and boxes runs."""
    figure = Figure(figsize=(11, 4.6), layout="constrained")
    layout = [["models", "batch"], ["models", "boxes"]]
    for experiment, ax in figure.subplot_mosaic(layout, height_ratios=[8, 6]).items():
        (title, peers), store, ratios = _PANELS[experiment], run.timings(experiment), {}
        for ours in store.select(solver="auto"):
            times = [r["seconds"] for r in store.select(case=ours["case"]) if r["solver"] in peers]
            if ours["case"] not in zoo.TUNING:
                ratios[ours["case"]] = min(times) / ours["seconds"]
        colours = ["C0" if ratio >= 1 else "C3" for ratio in ratios.values()]
        bars = ax.barh(list(ratios), [r - 1 for r in ratios.values()], left=1, color=colours)
        ax.bar_label(bars, [f"{ratio:.1f}" for ratio in ratios.values()], padding=3)
        ax.set_xscale("log", base=2)
        ax.set_title(title, fontsize="medium")
        ax.set_xlim(0.2, 3 * max(ratios.values(), default=1))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.axvline(1, color="black", linewidth=0.8)
        ax.invert_yaxis()
    figure.supxlabel("the peer's time over jaxcgd's, on one CPU core", fontsize="medium")
    run.save(figure, "speed")
    return "See speed.png."
