"""The demand distributions that an instance may name."""

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Discriminator, Field, Tag, model_validator
from scipy import special

from flexenv.demand.marginal import TAILS, Floats, Marginal
from flexenv.support.errors import suggest
from flexenv.support.schema import NonNegative, Number, Positive, Record

MAX_SUPPORT = 1_000_000
MAX_VARIATION = 10  # std / mean; beyond it a lognormal's mean rests on tails that are never drawn
NORMAL_TABLE = np.concatenate([special.ndtri(TAILS), -special.ndtri(TAILS[-2::-1])])


class Distribution(Record):
    distribution: str
    max: NonNegative | None = None

    @property
    def cut(self) -> float:
        return math.inf if self.max is None else self.max

    def _marginal(self, whole_units: bool) -> Marginal:
        raise NotImplementedError

    def _continuous(self, table: Floats, mean: float, whole_units: bool) -> Marginal:
        if table[-1] - table[0] <= 1e-9 * mean:
            return self._discrete(np.array([mean]), np.ones(1), whole_units)
        return Marginal.continuous(table, mean, self.cut, whole_units)

    def _discrete(self, values: Floats, weights: Floats, whole_units: bool) -> Marginal:
        values = np.minimum(values, self.cut)
        return Marginal.discrete(np.rint(values) if whole_units else values, weights)

    def _gamma(self, shape: float, mean: float, whole_units: bool) -> Marginal:
        return self._continuous(_gamma_table(shape) * mean / shape, mean, whole_units)

    def _counts(self, low: float, high: float) -> Floats:
        high = min(high, self.cut)
        low = max(0, math.floor(min(low, high)))
        if high - low > MAX_SUPPORT:
            raise ValueError(f"spans over {MAX_SUPPORT:,} values; use a gamma distribution or larger units")
        return np.arange(low, math.ceil(high) + 1, dtype=float)

    def _from_survival(self, counts: Floats, above: Floats, whole_units: bool) -> Marginal:
        """Keep the counts with a real chance; the first and the last take their tails' mass."""
        first = min(int((above > 1 - TAILS[0]).sum()), len(counts) - 1)
        last = max(first, min(int((above > TAILS[0]).sum()), len(counts) - 1))
        mass = -np.diff(above[first:last], prepend=1.0, append=0.0)
        return self._discrete(counts[first : last + 1], mass, whole_units)


@lru_cache(maxsize=64)
def _gamma_table(shape: float) -> Floats:
    return np.concatenate([special.gammaincinv(shape, TAILS), special.gammainccinv(shape, TAILS[-2::-1])])


class MeanAndStd(Distribution):
    mean: NonNegative
    std: NonNegative

    @model_validator(mode="after")
    def _check_variation(self) -> Self:
        if self.distribution != "normal" and self.std > MAX_VARIATION * self.mean:
            raise ValueError(f"std {self.std:g} is over {MAX_VARIATION} times the mean; lower it")
        return self

    @property
    def is_constant(self) -> bool:
        return self.std <= 1e-9 * self.mean

    def _constant(self, whole_units: bool) -> Marginal:
        return self._discrete(np.array([self.mean]), np.ones(1), whole_units)


class Erlang(Distribution):
    distribution: Literal["erlang"]
    k: Annotated[int, Field(ge=1, le=10**9), BeforeValidator(lambda k: str(k) if k is True else k)]
    rate: Annotated[Positive, Field(ge=1e-12)]

    def _marginal(self, whole_units: bool) -> Marginal:
        return self._gamma(self.k, self.k / self.rate, whole_units)


class Exponential(Distribution):
    distribution: Literal["exponential"]
    mean: NonNegative

    def _marginal(self, whole_units: bool) -> Marginal:
        return self._gamma(1, self.mean, whole_units)


class Gamma(MeanAndStd):
    distribution: Literal["gamma"]

    def _marginal(self, whole_units: bool) -> Marginal:
        if self.is_constant:
            return self._constant(whole_units)
        return self._gamma((self.mean / self.std) ** 2, self.mean, whole_units)


class Normal(MeanAndStd):
    """Negative draws become zero; `mean` and `std` are those before that cut."""

    distribution: Literal["normal"]

    def _marginal(self, whole_units: bool) -> Marginal:
        return self._continuous(self.mean + self.std * NORMAL_TABLE, self.mean, whole_units)


class Lognormal(MeanAndStd):
    distribution: Literal["lognormal"]

    def _marginal(self, whole_units: bool) -> Marginal:
        if self.is_constant:
            return self._constant(whole_units)
        log_variance = math.log1p((self.std / self.mean) ** 2)
        table = self.mean * np.exp(math.sqrt(log_variance) * NORMAL_TABLE - log_variance / 2)
        return self._continuous(table, self.mean, whole_units)


class Uniform(Distribution):
    distribution: Literal["uniform"]
    low: NonNegative
    high: NonNegative

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.high < self.low:
            raise ValueError(f"high ({self.high:g}) is below low ({self.low:g}); swap them")
        return self

    def _marginal(self, whole_units: bool) -> Marginal:
        table = self.low + (self.high - self.low) * np.concatenate([TAILS, 1 - TAILS[-2::-1]])
        return self._continuous(table, (self.low + self.high) / 2, whole_units)


class Poisson(Distribution):
    distribution: Literal["poisson"]
    mean: NonNegative

    def _marginal(self, whole_units: bool) -> Marginal:
        reach = 8 * math.sqrt(self.mean) + 20
        counts = self._counts(self.mean - reach, self.mean + reach)
        return self._from_survival(counts, np.asarray(special.gammainc(counts + 1, self.mean)), whole_units)


class NegativeBinomial(MeanAndStd):
    distribution: Literal["negative_binomial"]

    @model_validator(mode="after")
    def _check_dispersion(self) -> Self:
        if self.std**2 <= self.mean * (1 + 1e-9):
            raise ValueError(
                f"std must exceed sqrt(mean) = {math.sqrt(self.mean):g}; raise it or use poisson"
            )
        return self

    def _marginal(self, whole_units: bool) -> Marginal:
        success = self.mean / self.std**2
        counts = self._counts(self.mean - 8 * self.std, self.mean + 8 * self.std + 30 / success)
        above = special.betainc(counts + 1, self.mean * success / (1 - success), 1 - success)
        return self._from_survival(counts, above, whole_units)


class Empirical(Distribution):
    distribution: Literal["empirical"]
    values: tuple[NonNegative, ...]
    probabilities: tuple[Annotated[Number, Field(ge=0)], ...] | None = None

    @model_validator(mode="after")
    def _check_lengths(self) -> Self:
        if not 1 <= len(self.values) <= MAX_SUPPORT:
            raise ValueError(f"values has {len(self.values):,} entries; give 1 to {MAX_SUPPORT:,}")
        if self.probabilities is not None:
            if (count := len(self.probabilities)) != len(self.values):
                raise ValueError(
                    f"probabilities has {count} entries for {len(self.values)} values; give one each"
                )
            if abs((total := math.fsum(self.probabilities)) - 1) > 1e-6:
                raise ValueError(f"probabilities sum to {total:.7g}; make them sum to 1")
        return self

    def _marginal(self, whole_units: bool) -> Marginal:
        weights = np.array(self.probabilities or [1.0] * len(self.values))
        return self._discrete(np.array(self.values), weights, whole_units)


@lru_cache(maxsize=2048)
def marginal(distribution: Distribution, whole_units: bool) -> Marginal:
    return distribution._marginal(whole_units)  # noqa: SLF001


NAMES = "erlang gamma normal lognormal negative_binomial exponential poisson uniform empirical".split()  # noqa: SIM905


def _check_name(data: Any) -> Any:
    if isinstance(data, Distribution):
        return data
    if not isinstance(data, Mapping) or "distribution" not in data:
        raise ValueError('name a distribution, as in { distribution = "poisson", mean = 5 }')
    if (name := str(data["distribution"]).strip().lower()) not in NAMES:
        raise ValueError(f"unknown distribution {data['distribution']!r}; {suggest(name, NAMES)}")
    return {**data, "distribution": name}


def _tag(data: Any) -> str:
    return f"<{data.distribution if isinstance(data, Distribution) else data['distribution']}>"


AnyDistribution = Annotated[
    Annotated[Erlang, Tag("<erlang>")]
    | Annotated[Gamma, Tag("<gamma>")]
    | Annotated[Normal, Tag("<normal>")]
    | Annotated[Lognormal, Tag("<lognormal>")]
    | Annotated[NegativeBinomial, Tag("<negative_binomial>")]
    | Annotated[Exponential, Tag("<exponential>")]
    | Annotated[Poisson, Tag("<poisson>")]
    | Annotated[Uniform, Tag("<uniform>")]
    | Annotated[Empirical, Tag("<empirical>")],
    Discriminator(_tag),
    BeforeValidator(_check_name),
]
