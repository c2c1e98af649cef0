"""The counted work of a loss on a network, apart from that of the network itself."""

from ...loss import Batch, Loss
from ...work import spend


def count_residuals(loss: Loss, batch: Batch, times: float = 1) -> None:
    """Count the work of forming a loss's residuals from the network's values, or of doing so several `times`."""
    calls = numbers = 0
    for name, sample in batch.items():
        region = loss.regions[name]
        operations = sum(len(expr.nodes) for term in region.terms for expr, _ in term.parts)
        calls += 45 * len(region.terms) + 4 * operations
        numbers += 4 * operations * len(sample.x) * sample.starts.shape[1] * len(region.nodes)
    spend(times * calls, times * numbers)
