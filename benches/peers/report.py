"""Tables and plots from the engines' measurements."""

import math
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

from workload import Point

OURS = "bimetric"
RECALLS = (0.90, 0.95, 0.99)
FIGURES = {"qps": "{:,.0f}", "mean_ms": "{:.2f}", "p99_ms": "{:.2f}", "reads": "{:.1f}"}


@dataclass(frozen=True)
class Result:
    points: list[Point]
    build_seconds: float
    build_cpu_seconds: float
    open_seconds: float | None

    def settings(self) -> list[str]:
        return sorted({point.setting for point in self.points})

    def curve(self, setting: str) -> list[Point]:
        return [point for point in self.points if point.setting == setting]

    def best_setting(self, figure: str, recall: float) -> str:
        def cost(setting: str) -> float:
            value = at_recall(self.curve(setting), figure, recall)
            return math.inf if math.isnan(value) else -value if figure == "qps" else value

        return min(self.settings(), key=cost)

    def best(self, figure: str, recall: float) -> float:
        return at_recall(self.curve(self.best_setting(figure, recall)), figure, recall)


def at_recall(curve: list[Point], figure: str, recall: float) -> float:
    """Interpolates between the two list sizes around `recall`; NaN when it is never reached."""
    if curve[0].recall >= recall:
        return float(getattr(curve[0], figure))
    for low, high in pairwise(curve):
        if low.recall < recall <= high.recall:
            misses = [math.log(max(1 - r, 1e-4)) for r in (low.recall, recall, high.recall)]
            share = (misses[1] - misses[0]) / (misses[2] - misses[0])
            return float(getattr(low, figure) * (1 - share) + getattr(high, figure) * share)
    return math.nan


def row(*cells: str) -> str:
    return "| " + " | ".join(cells) + " |"


def diskanns(results: dict[str, Result]) -> list[Result]:
    return [result for name, result in results.items() if name.startswith("DiskANN")]


def ratio_to_better_peer(results: dict[str, Result], figure: str, recall: float) -> str:
    peers = [value for peer in diskanns(results) if not math.isnan(value := peer.best(figure, recall))]
    if not peers:
        return "no peer gets there"
    return f"**{results[OURS].best(figure, recall) / (max if figure == 'qps' else min)(peers):.2f}×**"


def tables(results: dict[str, Result], disk_limit: float) -> str:
    lines = [row("recall", "engine", "queries/s", "mean ms", "p99 ms", "sectors"), row(*["---"] * 6)]
    for recall in RECALLS:
        for name, result in results.items():
            cells = (form.format(result.best(figure, recall)).replace("nan", "–") for figure, form in FIGURES.items())
            lines.append(row(f"{recall:.2f}", name, *cells))
        lines.append(row(f"{recall:.2f}", "ratio", *(ratio_to_better_peer(results, f, recall) for f in FIGURES)))
    lines += ["", row("engine", "build s", "build CPU s", "open s"), row(*["---"] * 4)]
    for name, result in results.items():
        opened = "–" if result.open_seconds is None else f"{result.open_seconds:.3f}"
        lines.append(row(name, f"{result.build_seconds:.1f}", f"{result.build_cpu_seconds:.0f}", opened))
    ours = results[OURS]
    quickest = min((peer.build_seconds for peer in diskanns(results)), default=math.nan)
    lines.append(row("ratio", f"**{ours.build_seconds / quickest:.2f}×**", "", ""))
    fastest = ours.curve(ours.best_setting("qps", 0.95))
    used = at_recall(fastest, "qps", 0.95) * at_recall(fastest, "reads", 0.95)
    lines += ["", f"`fio` reads {disk_limit:,.0f} sectors/s; a batch at recall 0.95 uses {used / disk_limit:.0%}."]
    return "\n".join(lines)


def plot(results: dict[str, Result], path: Path) -> None:
    import matplotlib
    from matplotlib.figure import Figure

    matplotlib.rcParams["svg.fonttype"] = "none"
    page = Figure(figsize=(10, 3.8), layout="constrained")
    labels = {"qps": "queries/s, 2 threads", "mean_ms": "mean latency in ms, one query at a time"}
    for axes, (figure, label) in zip(page.subplots(1, 2), labels.items(), strict=True):
        for name, result in results.items():
            curve = result.curve(result.best_setting(figure, 0.95))
            axes.plot([p.recall for p in curve], [getattr(p, figure) for p in curve], ".-", label=name)
        axes.set(xlabel="recall@10", ylabel=label, yscale="log", xlim=(0.85, 1.0))
        axes.grid(which="both", alpha=0.25)
    page.axes[0].legend()
    page.savefig(path, metadata={"Date": None})
