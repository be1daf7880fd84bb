"""What the environments and the shipped agents do on fixed inputs. `record.py` stores it; tests repeat it."""

import gymnasium as gym
import numpy as np

from flexenv.agents import load_agent

PERIODS, OBSERVED_EVERY = 80, 10
MODES = [("order_up_to", "realized"), ("quantity", "expected")]


def waves(period, *shape):
    """Actions that cover [-1, 1], and that no library's random numbers can change."""
    return np.sin(1.7 * period + 2.3 * np.arange(np.prod(shape)) ** 1.1).reshape(shape).astype(np.float32)


def episode(name, action_mode, reward_mode):
    """The spaces, every reward, some whole observations, and the last `info`."""
    env = gym.make(name, action_mode=action_mode, reward_mode=reward_mode)
    observations, rewards = [env.reset(seed=0)[0]], []
    for period in range(PERIODS):
        observation, reward, _, _, info = env.step(waves(period, *env.action_space.shape))
        observations.append(observation)
        rewards.append(reward)
    return {
        "observations": np.array(observations[::OBSERVED_EVERY]),
        "rewards": np.array(rewards),
        "observation_space": np.array([env.observation_space.low, env.observation_space.high]),
        "action_space": np.array([env.action_space.low, env.action_space.high]),
        **{f"info/{key}": np.array(value, np.float32) for key, value in info.items()},
    }


def plans(source, instance=None):
    """An agent's plans in the states that noisy actions lead to, from every demand state."""
    agent = load_agent(source, instance)
    products, states = agent.instance.num_products, agent.instance.num_states
    cases = 48 if products < 10 else 6
    envs = gym.make_vec("FlexCap-v0", cases, instance=agent.instance)
    envs.reset(seed=0, options={"demand_state": np.arange(cases) % states})
    for period in range(12):
        observations, *_, info = envs.step(0.7 * waves(period, cases, products))
    state = observations[:, products : products + states].argmax(axis=1) if states > 1 else 0
    rest = {name: info[name] for name in ("pipeline", "setup") if name in info}
    return agent(info["inventory"], state, **rest).astype(np.float32)
