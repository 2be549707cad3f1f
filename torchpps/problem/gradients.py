"""A problem's gradients, and the refusal of a function that has none."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchpps.problem.evaluation import KINDS, Evaluation
from torchpps.problem.outputs import OutputSpec, outputs_of


class Jacobian(NamedTuple):
    """Each part's gradients, `(..., rows, variables)`; None for constraints of a kind not there."""

    f: Tensor
    le: Tensor | None
    ge: Tensor | None
    eq: Tensor | None


def no_gradient(needed_by: str, cause: str) -> ValueError:
    """The error for a missing gradient that is `needed_by` an algorithm or a function."""
    return ValueError(
        f"{needed_by} needs the problem's gradient, but {cause}; write the function in torch, "
        'or use a gradient-free algorithm such as "pps-auto" or "pps-plus"'
    )


@contextlib.contextmanager
def recording_gradients() -> Iterator[None]:
    """Even where the caller, or the engine for its speed, has switched autograd off."""
    with torch.inference_mode(False), torch.enable_grad():
        yield


def detached(evaluation: Evaluation) -> Evaluation:
    """Without the graph that a function's own parameters may have given its values."""
    constraints = evaluation.le, evaluation.ge, evaluation.eq
    for part in (evaluation.f, *constraints, *evaluation.extras.values()):
        if part is not None and part.requires_grad:
            f, outputs = evaluation.f.detach(), outputs_of(evaluation).detach()
            return OutputSpec.of(evaluation).evaluation(f, outputs)
    return evaluation


def evaluate_with_graph(
    evaluate: Callable[[Tensor], Evaluation], x: Tensor, needed_by: str
) -> Evaluation:
    """`evaluate(x)` for an `x` that requires gradients, even where the caller switched them off."""
    try:
        with recording_gradients():
            return evaluate(x)
    except RuntimeError as error:
        if "numpy() on Tensor that requires grad" in str(error):
            raise no_gradient(needed_by, "its function calls numpy") from error
        raise


def differentiate(
    evaluate: Callable[[Tensor], Evaluation], x: Tensor, needed_by: str
) -> tuple[Evaluation, Jacobian]:
    """The values and gradients at `x`, from one forward pass and one backward pass a row."""
    with recording_gradients():
        x = x.detach().clone().requires_grad_()
        evaluation = evaluate_with_graph(evaluate, x, needed_by)
        rows = {
            kind: jacobian(values, [x], needed_by, kind)
            for kind in KINDS
            if (values := getattr(evaluation, kind)) is not None
        }
    return detached(evaluation), Jacobian(rows["f"], rows.get("le"), rows.get("ge"), rows.get("eq"))


def find_gradient(values: Tensor, leaves: Sequence[Tensor]) -> Tensor | None:
    """Of each point's one value, by one backward pass. None if it is detached from a leaf.

    The `leaves` hold the points, and are joined along their first axis. The graph is kept, and the
    gradients of the function's own parameters are left alone.
    """
    if not values.requires_grad:
        return None
    # Points do not affect one another, so the sum's gradient holds each point's own.
    found = torch.autograd.grad(values.sum(), leaves, retain_graph=True, allow_unused=True)
    if any(each is None for each in found):
        return None
    return found[0] if len(found) == 1 else torch.cat(found)


def gradient(values: Tensor, leaves: Sequence[Tensor], needed_by: str, kind: str = "f") -> Tensor:
    """Like `find_gradient`, but it refuses values of this `kind` that are detached."""
    if (found := find_gradient(values, leaves)) is None:
        part = "objectives" if kind == "f" else f"{kind} constraints"
        raise no_gradient(needed_by, f"its {part} are detached from x")
    # Sums along a strided axis would round by a run's place in the batch.
    return found.contiguous()


def jacobian(rows: Tensor, leaves: Sequence[Tensor], needed_by: str, kind: str = "f") -> Tensor:
    """Of `rows`, `(..., rows)`, by one backward pass a row: `(..., rows, variables)`."""
    if not rows.shape[-1]:
        return leaves[0].new_empty(*rows.shape, leaves[0].shape[-1])
    return torch.stack([gradient(row, leaves, needed_by, kind) for row in rows.unbind(-1)], dim=-2)


def jacobian_at_once(rows: Tensor, leaves: Sequence[Tensor]) -> Tensor:
    """Like `jacobian` for `(runs, points, rows)`, with all passes in one batch.

    At a few points that takes under half the time, but a custom backward pass may not allow it.
    """
    each = torch.eye(rows.shape[2], dtype=rows.dtype, device=rows.device)[:, None, None]
    found = torch.autograd.grad(rows, leaves, each.expand(-1, *rows.shape), is_grads_batched=True)
    return torch.cat(found, 1).movedim(0, 2).contiguous()
