"""The size of `milp`'s program, its margins and its work limit."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """The defaults were chosen on validation replays of `drift-v1`, by `benchmarks/planners.py`.

    Attributes:
        detailed: The first periods, each of which has its own set-ups. Later ones are pooled in blocks.
        whole: The first periods, in which set-ups and batches cannot be fractions.
        nodes: The work limit: the linear programs that branch and bound may solve after its first plan.
        spread: Multiplies the outlook's standard deviations.
        memory: The share of an earlier period's variance that counts, though later plans can react to it.
            0 leaves the safety stock of one lead time, and 1 that of a plan that is never revised.
        reserve: The share of later capacity that is kept free for surprises.
        spare_reserve: The most that this may be of the capacity that demand and set-ups leave.
    """

    detailed: int = 6
    whole: int = 1
    nodes: int = 30
    spread: float = 1.0
    memory: float = 0.7
    reserve: float = 0.15
    spare_reserve: float = 0.9
