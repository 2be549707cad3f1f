"""Fused kernels behind the tensor ops, with the same bits. docs/architecture.md has their rules."""

from torchpps.kernels.dispatch import are_running, are_switched_on, disabled, fused

__all__ = ["are_running", "are_switched_on", "disabled", "fused"]
