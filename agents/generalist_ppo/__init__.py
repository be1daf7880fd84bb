"""`generalist-ppo`: stable-baselines3's PPO, trained from scratch on `FlexCapFamily-v0`. See docs/family.md.

`python -m flexenv.agents.generalist_ppo FOLDER` trains it.
"""
