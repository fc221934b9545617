"""One chart of the timed experiments."""

from matplotlib.figure import Figure

from benchmarks.common import Run


def speed(run: Run) -> str:
    """The time of the fastest JAX peer over ours, from the large, batch and single runs."""
    figure = Figure(figsize=(8, 6), layout="constrained")
    ax = figure.subplots()
    groups = {
        "large": "Table 5.1 to 1e-12",
        "batch": "8,192 under vmap",
        "single": "one small solve",
    }
    for experiment, label in groups.items():
        store, ratios = run.timings(experiment), {}
        for ours in store.select(solver="auto"):
            peers = [
                r
                for r in store.select(case=ours["case"])
                if r["solver"] not in ("auto", "C default") and r["solved"] >= 0.999
            ]
            if peers and ours["solved"]:
                ratios[ours["case"]] = min(row["seconds"] for row in peers) / ours["seconds"]
        bars = ax.barh(list(ratios), [ratio - 1 for ratio in ratios.values()], left=1, label=label)
        ax.bar_label(bars, [f"{ratio:.1f}" for ratio in ratios.values()], padding=3)
    ax.set_xscale("log", base=2)
    ax.set(xlim=(0.25, 128), xlabel="time of the fastest JAX peer / time of jaxcgd")
    ax.xaxis.set_major_formatter("{x:g}")
    ax.axvline(1, color="black", linewidth=0.8)
    ax.invert_yaxis()
    ax.legend(loc="lower right")
    run.save(figure, "speed")
    return "See speed.png."
