# PPO on FlexCap with RL Baselines3 Zoo (pip install rl-zoo3):
#
#   python -m rl_zoo3.train --algo ppo --env FlexCap-v0 --gym-packages flexenv \
#       --conf-file examples/rl_zoo3.yml --eval-freq -1 --seed 0
#   flexcap compare --agent examples/rl_zoo3_agent.py:latest

FlexCap-v0:
  policy: MlpPolicy
  n_timesteps: 500000
  n_envs: 16
  n_steps: 256
  batch_size: 512
  n_epochs: 5
  learning_rate: lin_0.001
  gamma: 0.95
  gae_lambda: 0.7
  policy_kwargs: "dict(log_std_init=-2)"
  env_kwargs: {reward_mode: expected}
  # Observations come scaled. Leaving them alone makes the saved model a whole policy.
  normalize: "dict(norm_obs=False, norm_reward=True)"
