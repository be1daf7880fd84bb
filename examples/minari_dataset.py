"""Record the tuned baseline as a Minari data set for offline RL.

pip install "minari[create,hdf5]"
python examples/minari_dataset.py
"""

import gymnasium as gym
import minari  # pyright: ignore[reportMissingImports]
import numpy as np

import flexenv
from flexenv import baselines

INSTANCE, DATASET, EPISODES = "stated/t9r7", "flexcap/t9r7/tuned-v0", 10

expert = flexenv.as_predictor(baselines.tuned(INSTANCE), INSTANCE)

if DATASET not in minari.list_local_datasets():
    env = minari.DataCollector(gym.make("flexenv:FlexCap-v0", instance=INSTANCE), record_infos=True)
    for episode in range(EPISODES):
        observation, _ = env.reset(seed=episode)
        truncated = False
        while not truncated:
            observation, _, _, truncated, _ = env.step(expert.predict(observation)[0])
    env.create_dataset(DATASET, algorithm_name="tuned", description=f"FlexCap's tuned policy on {INSTANCE}")
    env.close()

dataset = minari.load_dataset(DATASET)
cost = -np.mean([episode.rewards for episode in dataset.iterate_episodes()])
print(f"{DATASET}: {dataset.total_steps:,} steps at a mean cost of {cost:.2f}")
