"""One self-contained HTML page for the decision to deploy."""

from __future__ import annotations

import base64
import io
import os
from collections.abc import Callable
from html import escape

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pyomo_ctg.evaluation import plots
from pyomo_ctg.evaluation.comparison import Comparison
from pyomo_ctg.evaluation.replay import Replay
from pyomo_ctg.io.atomic import replacing

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1f2328; background: #fff;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem; }
h2 { margin-top: 2.2rem; font-size: 1.2rem; }
.verdict { background: #eef5fb; border-left: 5px solid #0072b2; padding: 1rem 1.2rem; }
.note { color: #59636e; font-size: .9rem; }
pre { background: #f6f8fa; padding: 1rem; white-space: pre-wrap; font-size: .85rem; }
table { border-collapse: collapse; width: 100%; }
th, td { text-align: right; padding: .4rem .6rem; border-bottom: 1px solid #d1d9e0; }
th { white-space: nowrap; font-size: .9rem; }
tbody th { text-align: left; }
img { max-width: 100%; }
"""


def write_report(
    comparison: Comparison, path: str | os.PathLike, title: str = "One-step control"
) -> None:
    """Write a comparison as one HTML page, which needs no other file and no network.

    Parameters
    ----------
    comparison
        From :func:`compare`.
    path, title
        Of the page.

    Raises
    ------
    OSError
        If the file cannot be written.

    Examples
    --------
    >>> ctg.evaluation.write_report(comparison, "report.html", title="The tank")
    """
    steps = sum(max(map(len, run.values()), default=0) for run in comparison.runs)
    method = (
        f"Errors are the largest gap to the full tree's move, as a share of that input's range, at "
        f"{len(comparison.errors)} fresh states from which the tree keeps every limit. Cost and "
        f"violations are over {steps} closed-loop steps on the model's own branches, the same for "
        "all. Nominal MPC runs on a general solver if it is too large for the compiled step."
    )
    if any(" reading" in name for run in comparison.runs for own in run.values() for name in own):
        method += " In closed loop, all see only readings, through the same estimator."
    figures = {
        "Closed loop": plots.closed_loop_figure(comparison),
        "Error in the move": _alone(plots.plot_errors, comparison, 3.6),
        "Time per step": _alone(plots.plot_step_times, comparison, 2.4),
        "A slice of the cost-to-go": _alone(plots.plot_slice, comparison.cost_to_go, 4.8),
    }
    if comparison.errors.empty:
        del figures["Error in the move"]
    parts = [
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head><body>",
        f"<h1>{escape(title)}</h1>",
        f'<h2>Verdict</h2><p class="verdict">{escape(comparison.verdict)}</p>',
        comparison.readable().to_html(border=0),
        f'<p class="note">{escape(method)}</p>',
        *(() if comparison.replay is None else _on_history(comparison.replay)),
        f"<h2>The problem as it was understood</h2><pre>{escape(repr(comparison.problem))}</pre>",
        f"<h2>What was learned</h2><pre>{escape(repr(comparison.cost_to_go))}</pre>",
        *(f'<h2>{name}</h2><img alt="{name}" src="{_inline(f)}">' for name, f in figures.items()),
        "</body></html>\n",
    ]
    with replacing(path) as file:
        file.write("\n".join(parts).encode())


def _on_history(replay: Replay) -> list[str]:
    method = (
        "Both controllers met the same history. The intervals are 95 % ones from the means of "
        f"{replay.batches} consecutive parts of it, since neighbouring steps are not independent."
    )
    return [
        "<h2>On real history</h2>",
        replay.readable().to_html(border=0),
        f'<p class="note">{escape(method)}</p>',
        f'<img alt="Cost on real history" src="{_inline(_alone(plots.plot_replay, replay, 3.6))}">',
    ]


def _alone(plot: Callable[..., Axes], subject: object, height: float) -> Figure:
    figure = Figure(figsize=(8, height), layout="constrained")
    plot(subject, figure.subplots())
    return figure


def _inline(figure: Figure) -> str:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=110)
    return "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
