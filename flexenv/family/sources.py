"""The env's `family` argument: where the plant of an episode comes from, given its seed."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from flexenv.demand.streams import child_keys
from flexenv.family.codec import FamilyCodec, problem_from
from flexenv.family.episodes import DrawnPlants, DrawnReplays, Episodes, Given
from flexenv.family.loading import LARGEST_COUNT
from flexenv.family.spaces import DEFAULT_MAX_PRODUCTS, MOST_PRODUCTS
from flexenv.problem.catalogue import InstanceLike, instance_names, load_problem, suites
from flexenv.problem.families import FAMILIES, SPLITS, TEST_SUITES, Family, is_family, load_family
from flexenv.problem.families.draws import PlantDraws
from flexenv.problem.families.drift import DriftDraws
from flexenv.problem.instance import Instance
from flexenv.problem.model import Model
from flexenv.problem.problem import Problem
from flexenv.problem.replay import Replay
from flexenv.support.compiled import Ints, Keys
from flexenv.support.errors import InputError, TooLargeError, check_choice, check_count, suggest

Maker = Callable[[int], InstanceLike | Replay]
Member = Family | Instance | Replay | Maker
Source = Family | InstanceLike | Replay | Maker | Sequence[Any]

# The seeds that a function is given: (first, how many). They fit 32 bits, as `np.random.seed` needs.
FUNCTION_SEEDS = {"train": (0, 2**31), "validation": (2**31, 2**30), "test": (2**31 + 2**30, 2**30)}
CHOICE_COUNTER = -101  # keeps the choice of a member apart from the streams of demand
KEPT_CODECS = 512
USUAL_LEAD_TIME = 9  # what `info` has room for at first, where a function makes the plants


def _files_in(folder: Path) -> list[Path]:
    files = sorted(file for file in folder.iterdir() if file.suffix.lower() in (".toml", ".json"))
    if not (files := [file for file in files if not file.name.startswith(".")]):
        raise InputError(f"family: the folder {folder} has no .toml or .json file; add an instance to it")
    return files


def _named_members(name: str) -> list[Any] | None:
    """What a suite, a pattern or a family without ranges stands for."""
    if name in FAMILIES or os.path.isfile(os.path.expanduser(name)):
        return None
    name = TEST_SUITES.get(name, name)
    if name in (known := suites()) or "*" in name:
        return instance_names(name)
    if not (Path(name).suffix or os.path.isdir(os.path.expanduser(name)) or "/" in name):
        hint = suggest(name, [*TEST_SUITES, *known])
        raise InputError(f"family: {name!r} is neither a family, a suite, a folder nor a file; {hint}")
    return None


def _members(source: Any) -> Iterator[Member]:
    parts = _named_members(source) if isinstance(source, str) else None
    if isinstance(source, str | os.PathLike) and not parts and (folder := Path(source).expanduser()).is_dir():
        parts = _files_in(folder)
    if isinstance(source, list | tuple):
        if not source:
            raise InputError("family: the list is empty; give at least one instance")
        parts = list(source)
    if parts:
        for part in parts:
            yield from _members(part)
    elif isinstance(source, Model):
        yield source.instance
    elif isinstance(source, Instance | Replay) or callable(source):
        yield source
    elif isinstance(source, Family | str | os.PathLike | Mapping):
        yield load_family(source) if is_family(source) else load_problem(source)  # type: ignore[arg-type]
    else:
        raise InputError(
            "family: give a family's name, a file of ranges, a suite, a folder, a list of instances or "
            f"replays, or a function from a seed to one, not {source!r:.60}"
        )


def _size(member: Member) -> tuple[int, int]:
    """The most products and the longest lead time, as far as they are known."""
    if isinstance(member, Family):
        return member.max_products, member.max_lead_time
    if isinstance(member, Instance):
        return member.num_products, int(max(product.lead_time for product in member.products))
    return (member.products, member.plant.depth) if isinstance(member, Replay) else (0, USUAL_LEAD_TIME)


def _split_for(members: list[Member], split: str | None) -> str:
    held_out = {name for suite in TEST_SUITES.values() for name in instance_names(suite)}
    tests = [name for member in members if (name := getattr(member, "name", "")) in held_out]
    if split is None:
        return "test" if len(tests) == len(members) else _split_for(members, "train")
    check_choice("split", split, SPLITS)
    if tests and split != "test":
        raise InputError(
            f"split: {tests[0]} is held out for testing, so it is in no {split} split; give split='test', or "
            "learn on family='plants-v1' or 'drift-v1'"
        )
    return split


class Plants:
    """Each seed picks one of the members, evenly, and a family or a function then draws by the same seed."""

    def __init__(self, family: Source, split: str | None, max_products: int | None) -> None:
        self._members = list(_members(family))
        self.split = _split_for(self._members, split)
        sizes = np.array([_size(member) for member in self._members])
        most, self.depth = sizes.max(axis=0).tolist()
        room = max(most, DEFAULT_MAX_PRODUCTS) if max_products is None else max_products
        self.max_products = check_count("max_products", room, 1, MOST_PRODUCTS)
        if most > self.max_products:
            largest: Any = self._members[sizes[:, 0].argmax()]
            narrow = f", or narrow it with load_family(..., products=[1, {room}])" * isinstance(
                largest, Family
            )
            raise TooLargeError(
                f"max_products: {largest.name} has {'up to ' * bool(narrow)}{most} products, and there is "
                f"room for {room}; give max_products={most} or more{narrow}"
            )
        self._codecs: dict[Any, FamilyCodec] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_codecs": {}}

    def codec(self, source: InstanceLike | Problem) -> FamilyCodec:
        key: Any = source if isinstance(source, Problem | Instance) else load_problem(source)
        # Equal instances may differ in name, which `env.instance` must show.
        if (codec := self._codecs.pop((key, key.name), None)) is None:
            codec = FamilyCodec(problem_from(key), self.max_products)
        self._codecs[key, key.name] = codec
        if len(self._codecs) > max(KEPT_CODECS // self.max_products, min(len(self._members), KEPT_CODECS)):
            del self._codecs[next(iter(self._codecs))]
        return codec

    def episodes(self, seeds: Ints, keys: Keys) -> Iterator[tuple[Ints, Episodes]]:
        """Groups of episodes, each with the places of its cases among the seeds."""
        if len(self._members) == 1:
            yield from self._from_member(self._members[0], np.arange(len(seeds)), seeds, keys)
            return
        picks = child_keys(seeds.astype(np.uint64), CHOICE_COUNTER) % np.uint64(len(self._members))
        for pick in np.unique(picks).tolist():
            places = np.flatnonzero(picks == pick)
            yield from self._from_member(self._members[pick], places, seeds[places], keys[places])

    def _from_member(
        self, member: Member, places: Ints, seeds: Ints, keys: Keys
    ) -> Iterator[tuple[Ints, Episodes]]:
        if isinstance(member, Instance | Replay):
            yield places, Given(self.codec(member), keys)
        elif not isinstance(member, Family):
            first, count = FUNCTION_SEEDS[self.split]
            for case, seed in enumerate(seeds.tolist()):
                made = member(first + seed % count)
                if not isinstance(made, Instance | Replay | str | os.PathLike | Mapping):
                    raise InputError(
                        f"family: the function must return an instance or a replay, not {made!r:.60}"
                    )
                yield places[case : case + 1], Given(self.codec(made), keys[case : case + 1])
        elif isinstance(draws := member.draw(seeds, self.split), DriftDraws):
            yield places, DrawnReplays(member, self.split, seeds, draws)
        else:
            is_vast = draws.mean.max(axis=(1, 2)) * draws.whole_units > LARGEST_COUNT
            for case in np.flatnonzero(is_vast).tolist():
                codec = self.codec(member.problem(int(seeds[case]), self.split))
                yield places[case : case + 1], Given(codec, keys[case : case + 1])
            if is_vast.any():
                if is_vast.all():
                    return
                places, seeds, keys = places[~is_vast], seeds[~is_vast], keys[~is_vast]
                draws = PlantDraws(*(part[~is_vast] for part in draws))
            yield places, DrawnPlants(member, self.split, seeds, draws, keys)
