"""Tables of a LIR-CMOP study beside the published figures, as Markdown.

    python experiments/published/published_comparison.py studies/paper [--fronts DIR]

--fronts names a folder of LIRCMOP1.csv to LIRCMOP14.csv, in either case, on which to score IGD in
place of the computed fronts. jMetal's are in resources/referenceFrontsCSV of
https://github.com/jMetal/jMetal. pps-plus and pps-auto are set beside the best published figure.
"""

import argparse
import csv
from collections.abc import Sequence
from pathlib import Path
from statistics import geometric_mean

from torchpps.study.storage.folder import StudyFolder


def published_figures(metric: str) -> dict[tuple[str, str], tuple[float, float]]:
    """Mean and standard deviation by algorithm and problem, from the algorithm's own paper."""
    with Path(__file__).with_name("published.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["metric"] == metric]
    figures: dict[tuple[str, str], tuple[float, float]] = {}
    for row in rows:
        figure, problem = (float(row["mean"]), float(row["std"])), row["problem"]
        if row["source"] != "vamos-rerun":
            figures[row["algorithm"], problem] = figure
        if row["algorithm"] == "pps-moead":
            for ours in ("pps-plus", "pps-auto"):
                figures[ours, problem] = min(figure, figures.get((ours, problem), figure))
    return figures


def front_files(folder: Path, problems: Sequence[str]) -> dict[str, Path]:
    """Each problem's file in `folder`, whatever the case of its name."""
    files = {path.name.lower(): path for path in folder.iterdir()}
    if missing := [f"{name.upper()}.csv" for name in problems if f"{name}.csv" not in files]:
        raise ValueError(
            f"{folder} lacks {', '.join(missing)}; "
            "give --fronts the folder resources/referenceFrontsCSV of jMetal's repository"
        )
    return {name: files[f"{name}.csv"] for name in problems}


def print_table(study: StudyFolder, metric: str, fronts: dict[str, Path]) -> None:
    figures = published_figures(metric)
    algorithms = [name for name in study.algorithms if (name, study.problems[0]) in figures]
    if not algorithms:
        return
    ratios: dict[str, list[float]] = {name: [] for name in algorithms}
    digits = 3 if metric == "igd" else 4
    print(f"\n| {metric.upper()}: ours (published) |", " | ".join(algorithms), "|")
    print("|---" * (1 + len(algorithms)) + "|")
    for problem in study.problems:
        cells = []
        for name in algorithms:
            result, front = study.result(problem, name), fronts.get(problem)
            mean = (result.igd(front) if metric == "igd" else result.hypervolume()).mean().item()
            published = figures[name, problem][0]
            cells.append(f"{mean:.{digits}g} ({published:.{digits}g})")
            if metric == "igd":
                ratios[name].append(mean / published)
        print(f"| {problem} |", " | ".join(cells), "|")
    if metric == "igd":
        means = (f"**{geometric_mean(each):.2f}**" for each in ratios.values())
        print("| Geometric mean of the ratios |", " | ".join(means), "|")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", type=Path)
    parser.add_argument("--fronts", type=Path)
    options = parser.parse_args()
    try:
        opened = StudyFolder.open(options.study)
        given = front_files(options.fronts, opened.problems) if options.fronts else {}
    except (OSError, ValueError) as error:
        parser.error(str(error))
    for each in ("igd", "hv"):
        print_table(opened, each, given)
