"""A small network that approves loans: a low loss against equal treatment of two groups.

The variables are the network's weights, and the lender can approve at most 40% of applicants.
`python problems/fair_network.py` optimizes it and draws runs/fair_network.png.
"""

from pathlib import Path

import torch
from torch import nn

import torchpps as tp

MOST_APPROVED = 0.4


def applicants(count, seed):
    """Income, savings and postcode; the group, which the network never sees; and who repays."""
    noise = torch.randn(4, count, generator=torch.Generator().manual_seed(seed))
    group = torch.arange(count) % 2 * 2.0 - 1
    income, savings, postcode = noise[0] + 0.7 * group, noise[1], 0.5 * noise[2] + group
    repays = income + 0.8 * savings + 0.5 * noise[3] > 0
    return torch.stack([income, savings, postcode], dim=1), group, repays.float()


features, group, repays = applicants(300, seed=0)
network = nn.Sequential(nn.Linear(3, 3), nn.Tanh(), nn.Linear(3, 1), nn.Flatten(0))


def score(model):
    logits = model(features)
    approval = (4 * logits).sigmoid()  # A yes or no would have no gradient.
    loss = nn.functional.softplus(logits * (1 - 2 * repays.to(logits))).mean()  # Cross-entropy.
    gap = 2 * (approval * group.to(logits)).mean().abs()
    return tp.Evaluation([loss, gap], le=approval.mean() - MOST_APPROVED)


problem = tp.Problem.from_module(
    network,
    score,
    bound=3,
    name="fair_network",
    objective_names=["cross-entropy", "gap in approval"],
)


def on_new_applicants(x):
    """The accuracy and the gap of one network's yes-or-no decisions."""
    problem.load_into(network, x)
    features, group, repays = applicants(20_000, seed=1)
    approved = (network(features) > 0).float()
    return float((approved == repays).float().mean()), float(2 * (approved * group).mean().abs())


def main(evaluations=40_000, picture="runs/fair_network.png", device="auto"):
    from matplotlib.figure import Figure

    algorithm = tp.PPSGradient(population=50)
    result = tp.minimize(problem, algorithm, seeds=3, evaluations=evaluations, device=device)
    result = tp.polish(problem, result, evaluations=evaluations // 4, device=device)
    print(result)

    figure = Figure(figsize=(8, 3.4), dpi=110, layout="constrained")
    training, new = figure.subplots(1, 2)
    for run in result:
        training.plot(*run.f.T, ".", label=f"seed {run.seed}")
        new.plot(*zip(*map(on_new_applicants, run.x), strict=True), ".")
    training.set(title="The front", xlabel="cross-entropy", ylabel="gap in approval")
    training.legend()
    new.set(title="Decisions on 20,000 new applicants", xlabel="accuracy")
    new.invert_xaxis()
    Path(picture).parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture)
    print(f"Drew {picture}")
    return result


if __name__ == "__main__":
    main()
