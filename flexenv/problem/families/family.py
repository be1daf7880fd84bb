"""A family, and the one function that turns a name, file or dict of ranges into one."""

import hashlib
import os
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike
from pydantic import ValidationError

from flexenv.demand.outlook import Outlook
from flexenv.demand.streams import MAX_SEED, check_seed, child_keys
from flexenv.plant.plant import OPTIONAL_FIELDS, Plant
from flexenv.plant.stock import pack
from flexenv.problem.families.chains import MAX_STATES, WEEK
from flexenv.problem.families.draws import PlantDraws, instance_fields
from flexenv.problem.families.drift import DriftDraws, draw_drift
from flexenv.problem.families.plants import draw_plants
from flexenv.problem.families.ranges import DriftRanges, PlantRanges, as_record
from flexenv.problem.instance import Instance
from flexenv.problem.replay import Replay
from flexenv.support.compiled import Keys
from flexenv.support.errors import InputError, TooLargeError, check_choice, suggest
from flexenv.support.files import check_format_version, read_mapping
from flexenv.support.schema import explain

FORMAT_VERSION = 1
DATA = Path(__file__).parents[1] / "data" / "families"
FAMILIES: dict[str, type[PlantRanges | DriftRanges]] = {"plants-v1": PlantRanges, "drift-v1": DriftRanges}
TEST_SUITES = {"plants-v1": "unseen", "drift-v1": "drift", "real-v1": "real"}
# A stream's key is a one-to-one hash of 64 bits, of which each split has its own: (first, how many).
SPLITS = {"train": (0, 2**63), "validation": (2**63, 2**62), "test": (2**63 + 2**62, 2**62)}
WARM_UP_SHARE = 0.05  # of a replay
MAX_DRAWN_BYTES = 4 * 2**30


class Family:
    """A distribution of problems. `load_family` makes one.

    Attributes:
        name: A shipped family's name or a file's stem, with a mark if ranges were overridden.
        ranges: The validated ranges, by the names that a file gives them.
        kind: "plants", whose problems are instances, or "drift", whose problems are replays.
    """

    def __init__(self, name: str, ranges: PlantRanges | DriftRanges) -> None:
        self.name, self.ranges, self._record = name, ranges, as_record(ranges)
        self.kind = "drift" if isinstance(ranges, DriftRanges) else "plants"
        self.max_products = int(ranges.products[1])
        self.max_states = WEEK if isinstance(ranges, DriftRanges) else MAX_STATES
        self.max_lead_time = int(ranges.longest_lead_time[1]) if ranges.lead_times else 0
        self.periods, self.horizon = int(self._record[0].periods), int(self._record[0].horizon)

    def __repr__(self) -> str:
        return f"Family({self.name!r})"

    def __reduce__(self) -> tuple[Any, ...]:
        return Family, (self.name, self.ranges)

    def _streams(self, seeds: ArrayLike, split: str) -> Keys:
        check_choice("split", split, SPLITS)
        numbers = np.atleast_1d(seeds)
        if numbers.ndim > 1 or numbers.dtype.kind not in "iu" or ((numbers < 0) | (numbers > MAX_SEED)).any():
            raise InputError(f"seeds: give a list of whole numbers from 0 to {MAX_SEED:,}, not {seeds!r:.60}")
        first, count = map(np.uint64, SPLITS[split])
        return child_keys(first + numbers.astype(np.uint64) % count, 1 + (self.kind == "drift"))

    def _draw_plants(self, streams: Keys) -> PlantDraws:
        numbers = self.max_products * (2 * self.max_states + 4 * (self.periods + self.horizon))
        if (size := 8 * len(streams) * numbers) > MAX_DRAWN_BYTES:
            raise TooLargeError(
                f"{self.name}: {len(streams):,} problems would take {size / 2**30:,.1f} GB, over the "
                f"limit of {MAX_DRAWN_BYTES / 2**30:g}; draw fewer at a time"
            )
        plants = PlantDraws.blank(len(streams), self.max_states, self.max_products)
        if not draw_plants(streams, self._record, plants):
            raise InputError(
                f"{self.name}: its ranges give no plant that can keep up with its demand; lower load, "
                "setup_rotation or batch_cover, or raise whole_demand"
            )
        return plants

    def draw(self, seeds: ArrayLike, split: str = "train") -> PlantDraws | DriftDraws:
        """The numbers of many problems as padded arrays, in microseconds each.

        Args:
            seeds: Whole numbers from 0, one for each problem.
            split: "train", "validation" or "test".

        Returns:
            Arrays whose first axis runs over the seeds, with the numbers that `problem` would give.
        """
        streams = self._streams(seeds, split)
        plants = self._draw_plants(streams)
        return draw_drift(streams, self._record, plants) if self.kind == "drift" else plants

    def problem(self, seed: int, split: str = "train", *, name: str = "") -> Instance | Replay:
        """One member of the family, which depends on the ranges, the seed and the split alone.

        Args:
            seed: A whole number from 0.
            split: "train", "validation" or "test". No two splits share a problem.
            name: In place of one such as "plants-v1/train-7".

        Returns:
            An `Instance` from a family of plants, and a `Replay` from one that drifts.
        """
        draws, name = self.draw([check_seed(seed)], split), name or f"{self.name}/{split}-{seed}"
        if isinstance(draws, DriftDraws):
            return _replay(name, draws)
        return Instance(name=name, **instance_fields(draws, 0))


def _replay(name: str, draws: DriftDraws) -> Replay:
    plants, products, periods = draws.plants, draws.plants.products[0], draws.demand.shape[1]
    rows = {"holding", "shortage", "rate", *(row for row, _ in OPTIONAL_FIELDS.values())} - {"carryover"}
    plant = Plant.of(
        capacity=draws.capacity[0, :periods],
        whole_units=bool(plants.whole_units[0]),
        carryover=bool(plants.carryover[0]),
        **{row: getattr(plants, row)[0, :products] for row in rows},
    )
    demand, level, error, pattern = (
        each[0, :, :products] for each in (draws.demand, draws.level, draws.error, draws.pattern)
    )
    horizon = len(pattern) - periods
    ahead = sliding_window_view(pattern, horizon, axis=0)[:periods].transpose(0, 2, 1)
    widening = np.sqrt(1 + draws.growth[0, :products] * np.arange(horizon)[:, None])
    outlook = Outlook(
        np.ascontiguousarray(level[:, None] * ahead),
        np.ascontiguousarray(error[:, None] * ahead * widening),
        sliding_window_view(draws.capacity[0], horizon)[:periods].copy(),
    )
    pipeline = plant.in_transit * draws.pipeline[0, :products, None]
    initial = pack(plant, draws.inventory[0, :products], pipeline, setup=0)
    return Replay(
        name, plant, demand.copy(), outlook, initial, round(WARM_UP_SHARE * periods), int(draws.season[0])
    )


FamilyLike = Family | str | os.PathLike[str] | Mapping[str, Any]


@cache
def _shipped(name: str) -> dict[str, Any]:
    return {
        field: value
        for field, value in read_mapping(DATA / f"{name}.toml").items()
        if field != "format_version"
    }


def _has_ranges(fields: Mapping[str, Any]) -> bool:
    """An instance has a capacity, and a table for each product."""
    products = fields.get("products")
    has_tables = isinstance(products, list | tuple) and any(isinstance(each, Mapping) for each in products)
    return "based_on" in fields or not ("capacity" in fields or has_tables)


def is_family(source: object) -> bool:
    """Whether this is a family, a shipped one's name, or a file or dict of ranges, and not an instance."""
    if isinstance(source, str | os.PathLike) and source not in FAMILIES:
        path = Path(source).expanduser()
        return os.path.isfile(path) and _has_ranges(read_mapping(path))
    return _has_ranges(source) if isinstance(source, Mapping) else isinstance(source, Family | str)


def _validated(kind: type[PlantRanges | DriftRanges], fields: Mapping[str, Any]) -> PlantRanges | DriftRanges:
    for name, other in FAMILIES.items():
        for field in sorted(set(fields) & set(other.model_fields) - set(kind.model_fields)):
            raise InputError(
                f'{field}: is a field of families with based_on = "{name}"; add that, or remove it'
            )
    try:
        return kind.model_validate(dict(fields))
    except ValidationError as error:
        raise explain(error) from None


def _from_fields(name: str, given: Mapping[str, Any]) -> Family:
    if not _has_ranges(given):
        raise InputError("this is one instance, and not the ranges of a family; give it in a list")
    if not given:
        raise InputError(
            'holds no fields; give those that differ from plants-v1, such as "products = [3, 6]"'
        )
    fields = dict(given)
    check_format_version("family", fields.pop("format_version", FORMAT_VERSION), FORMAT_VERSION)
    name, base = str(fields.pop("name", name))[:100], fields.pop("based_on", "plants-v1")
    check_choice("based_on", base, FAMILIES)
    return Family(name, _validated(FAMILIES[base], _shipped(base) | fields))


def _load(source: FamilyLike) -> Family:
    if isinstance(source, Family):
        return source
    if isinstance(source, Mapping):
        return _from_fields("custom", source)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"family: give a name, a path or a dict of ranges, not {source!r:.60}")
    if source in FAMILIES:
        return _from_fields(str(source), {"based_on": source})
    if source in TEST_SUITES:
        raise InputError(
            f"family: {source} has no ranges, only a test set; use the suite {TEST_SUITES[str(source)]}"
        )
    path = Path(source).expanduser()
    if not path.suffix and not os.path.isfile(path):
        raise InputError(
            f"family: {str(source)!r} is neither shipped nor a file; {suggest(source, FAMILIES)}"
        )
    fields = read_mapping(path)
    try:
        return _from_fields(path.stem, fields)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _marked(name: str, ranges: PlantRanges | DriftRanges) -> str:
    digest = hashlib.sha256(ranges.model_dump_json().encode()).hexdigest()[:6]
    return f"{name.partition('-edited-')[0]}-edited-{digest}"


def load_family(source: FamilyLike = "plants-v1", /, **overrides: Any) -> Family:
    """Load a distribution of plants.

    Args:
        source: "plants-v1", "drift-v1", the path of a TOML or JSON file of ranges, a dict of the same shape,
            or a `Family`. What a file leaves out comes from the family that it names in `based_on`.
        **overrides: Fields to change, as in `products=[13, 100]` or `setups=0`. docs/suites.md lists them.

    Returns:
        The family, whose `problem(seed, split)` draws a member.

    Raises:
        InputError: A field is unknown or out of bounds.
    """
    family = _load(source)
    ranges = _validated(type(family.ranges), dict(family.ranges) | overrides) if overrides else family.ranges
    is_borrowed = family.name in FAMILIES and ranges != _load(family.name).ranges
    return Family(_marked(family.name, ranges), ranges) if is_borrowed or ranges != family.ranges else family
