"""A landscape of two variables to edit: be near two towns at once, and stay out of the lakes.

`python problems/landscape.py` films the population as it is pushed into the lakes and then pulled
to their shores, in runs/landscape.gif. Move a town, add a lake or raise the hills, and rerun it.
"""

from pathlib import Path

import numpy as np
import torch

import torchpps as tp

TOWNS = [(-2.0, -1.0), (2.0, 1.0)]
LAKES = [(-0.9, -0.6, 0.9), (0.8, 0.7, 1.0), (1.6, -1.6, 0.8), (-1.5, 1.8, 0.7)]  # x, y, radius
HILLS = 0.25


def landscape(points):
    x, y = points.unbind(dim=1)
    height = HILLS * (1 + torch.sin(3 * x) * torch.cos(3 * y))
    costs = [((x - a) ** 2 + (y - b) ** 2) / 4 + height for a, b in TOWNS]
    shores = [(x - a) ** 2 + (y - b) ** 2 - radius**2 for a, b, radius in LAKES]
    return tp.Evaluation(costs, ge=shores)


problem = tp.Problem(
    landscape,
    lower=[-3, -3],
    upper=[3, 3],
    name="landscape",
    variable_names=["x", "y"],
    objective_names=["cost from the first town", "cost from the second town"],
)


def film(populations, titles, path):
    """Draws each population on the map and among the objectives, as the frames of a GIF."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure
    from PIL import Image

    figure = Figure(figsize=(7, 3.6), dpi=85)
    figure.subplots_adjust(left=0.05, right=0.98, bottom=0.13, top=0.9, wspace=0.22)
    canvas, (plan, costs) = FigureCanvasAgg(figure), figure.subplots(1, 2)
    sides = [torch.linspace(*ends, 300) for ends in zip(problem.lower, problem.upper, strict=True)]
    ground = problem.evaluate(torch.stack(torch.meshgrid(*sides, indexing="xy"), dim=-1))
    plan.contour(*sides, ground.f.sum(-1), levels=14, colors="0.85", linewidths=0.7)
    plan.contourf(*sides, ground.violation, levels=[1e-9, 1e9], colors="#bfe0f5", zorder=2)
    plan.plot(*zip(*TOWNS, strict=True), "k*", markersize=11, zorder=4)
    costs.plot(*ground.f[ground.violation > 0].T, ".", color="#bfe0f5", markersize=3)
    costs.plot(*ground.f[ground.violation == 0].T, ".", color="0.88", markersize=3)
    most = (1.25 * populations[-1].f[0].amax(0)).tolist()
    costs.set(xlim=(0, most[0]), ylim=(0, most[1]))
    costs.set(xlabel=problem.objective_names[0], ylabel=problem.objective_names[1])
    canvas.draw()
    background = canvas.copy_from_bbox(figure.bbox)

    frames, title = [], figure.suptitle("")
    for population, text in zip(populations, titles, strict=True):
        x, f, violation = (values[0].cpu() for values in population)
        colours = ["#d55e00" if missed > 0 else "#00694d" for missed in violation]
        title.set_text(text)
        canvas.restore_region(background)
        for axes, points in ((plan, x), (costs, f)):
            axes.draw_artist(axes.scatter(*points.T, s=12, c=colours, linewidths=0))
        figure.draw_artist(title)
        frames.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))
    palette = frames[0].quantize(32, Image.Quantize.FASTOCTREE)
    first, *rest = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    first.save(path, save_all=True, append_images=rest, duration=[300] * len(rest) + [2000], loop=0)


def main(evaluations=12_000, picture="runs/landscape.gif", device="auto"):
    populations = {}

    def watch(optimizer):
        populations[optimizer.evaluations_used] = optimizer.population

    algorithm = tp.PPSGradient(population=100)
    result = tp.minimize(
        problem, algorithm, seeds=1, evaluations=evaluations, callback=watch, device=device
    )
    print(result)

    # The history knows the stage at each of its snapshots.
    counts, pulling = result.history.evaluations.tolist(), result.history.diagnostics["pulling"]
    titles = [
        f"{'Pull' if is_pulling else 'Push'}: {count:,} evaluations"
        for count, is_pulling in zip(counts, pulling[:, 0], strict=True)
    ]
    film([populations[count] for count in counts], titles, picture)
    print(f"Drew {picture}")
    return result


if __name__ == "__main__":
    main()
