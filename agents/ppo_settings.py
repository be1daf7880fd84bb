"""All that decides a run. The defaults made the shipped agent."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from flexenv.support.schema import Record

Count = Annotated[int, Field(ge=1, le=10**12)]
Size = Annotated[int, Field(ge=1, le=1024)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Share = Annotated[float, Field(gt=0, le=1)]


class Settings(Record):
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    family: tuple[str, ...] = ("plants-v1", "drift-v1")
    # Episodes on plants of 2 to 4 products, for each episode of each family. Their rewards say most.
    small_plants: Annotated[int, Field(ge=0, le=100)] = 6
    steps: Count = 24_000_000
    checkpoints: Count = 12
    envs: Count = 512
    episode_steps: Count = 100
    shared_demand: Count = 8
    width: Size = 64
    blocks: Annotated[int, Field(ge=1, le=16)] = 2
    noise: Positive = 0.2
    n_steps: Count = 20
    batch_size: Count = 2048
    n_epochs: Count = 1
    learning_rate: Positive = 0.002  # at first; it falls in a line to a twentieth
    gamma: Annotated[float, Field(gt=0, lt=1)] = 0.96
    gae_lambda: Share = 0.8
    vf_coef: Positive = 2.0
    clip_range: Positive = 0.2

    @model_validator(mode="after")
    def _check_sizes(self) -> Self:
        if self.envs % self.shared_demand:
            raise ValueError(f"envs: give a multiple of shared_demand, which is {self.shared_demand}")
        if self.episode_steps % self.n_steps:
            raise ValueError(f"episode_steps: give a multiple of n_steps, which is {self.n_steps}")
        return self
