"""What a leaderboard measures. Everything else in results.json is worked out from these records."""

import math
from statistics import fmean
from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from flexenv.experiments.references import Cost, References
from flexenv.experiments.suites import is_sampled

FORMAT_VERSION = 1
MAX_ENTRANTS = 64
MAX_CELLS = 8000  # each keeps about 5 kB of samples, and a file may have 64 MB
MIXED = "gaps on replays are to `forecast`, and do not average with those on instances; keep them apart"

Kind = Literal["baseline", "saved", "trained", "code"]
Status = Literal["ok", "unstable", "error", "unavailable", "missing"]


class Stored(BaseModel):
    """Ignores unknown keys: the file holds the derived figures beside the measured ones."""

    model_config = ConfigDict(frozen=True, defer_build=True)


class Run(Stored):
    """One fitted policy on one instance."""

    source: str
    seed: int
    digest: str
    status: Status
    borrowed: bool = False  # a saved agent that was trained on another instance
    message: str = ""
    fallback: str = ""  # why the agent gave way to a rule
    seconds: Cost | None = None  # to fit or train
    cost: Cost | None = None
    half_width: Cost | None = None
    holding_cost: Cost | None = None
    backorder_cost: Cost | None = None
    setup_cost: Cost | None = None  # these two only where the instance has them
    lost_sale_cost: Cost | None = None
    fill_rates: tuple[Cost, ...] = ()
    periods: int = 0
    warm_up: int = 0
    samples: tuple[Cost, ...] = ()

    @model_validator(mode="after")
    def _check_figures(self) -> Self:
        figures = (self.cost, self.half_width, self.holding_cost, self.backorder_cost)
        if self.status == "ok" and (None in figures or len(self.samples) < 2):
            raise ValueError("a run whose status is ok needs its costs and samples")
        return self


class Entry(Stored):
    """One entrant on one instance."""

    name: str
    runs: tuple[Run, ...]

    @property
    def failures(self) -> list[Run]:
        return [run for run in self.runs if run.status != "ok"]

    @property
    def cost(self) -> float:
        """The mean over runs, or infinity if any has failed."""
        return fmean(run.cost or 0 for run in self.runs) if self.status == "ok" else math.inf

    @property
    def fallback(self) -> str:
        return next((run.fallback for run in self.runs if run.fallback), "")

    @property
    def status(self) -> Status:
        if not self.runs:
            return "missing"
        return self.failures[0].status if self.failures else "ok"


class InstanceResult(References):
    instance: str
    fingerprint: str
    assumed: str | None = None  # the instance that the entrants were built for, if another
    assumed_fingerprint: str | None = None
    policies: tuple[Entry, ...]

    @property
    def is_sampled(self) -> bool:
        """Whether it stands for others like it, so that intervals must allow for the choice of it."""
        return self.kind == "forecast" or is_sampled(self.instance)

    def with_best_known(self) -> Self:
        """The entrants here count too."""
        costs = [entry.cost for entry in self.policies if entry.status == "ok"]
        costs += [] if self.best_known is None else [self.best_known]
        return self.model_copy(update={"best_known": min(costs, default=None)})

    def entry(self, name: str) -> Entry:
        return next((entry for entry in self.policies if entry.name == name), Entry(name=name, runs=()))

    @model_validator(mode="after")
    def _check_pairing(self) -> Self:
        runs = [run for entry in self.policies for run in entry.runs if run.status == "ok"]
        shapes = {(run.periods, len(run.samples), len(run.fill_rates)) for run in runs}
        chains = {
            len(samples) for samples in (self.reference_samples, *(run.samples for run in runs)) if samples
        }
        if len(shapes) > 1 or len(chains) > 1:
            raise ValueError(f"the runs on {self.instance} did not meet the same demand; score them again")
        return self


class Entrant(Stored):
    name: str
    kind: Kind
    digest: str  # of what is the same on every instance: its code and settings


class Origin(Stored):
    command: str
    versions: dict[str, str]


class Results(Origin):
    merged_from: tuple[Origin, ...] = ()
    seed: Annotated[int, Field(ge=0)]
    periods: int | None
    entrants: Annotated[tuple[Entrant, ...], Field(min_length=1, max_length=MAX_ENTRANTS)]
    results: Annotated[tuple[InstanceResult, ...], Field(min_length=1)]

    @property
    def names(self) -> list[str]:
        return [entrant.name for entrant in self.entrants]

    @model_validator(mode="after")
    def _check_names(self) -> Self:
        for field, names in (("entrants", self.names), ("results", [each.instance for each in self.results])):
            if len(set(names)) < len(names):
                raise ValueError(f"{field}: a name is given twice; restore the file")
        if len({result.kind == "forecast" for result in self.results if result.reference}) > 1:
            raise ValueError(f"results: {MIXED}")
        for result in self.results:
            if sorted(entry.name for entry in result.policies) != sorted(self.names):
                raise ValueError(f"results: {result.instance} must list each entrant once; restore the file")
        return self
