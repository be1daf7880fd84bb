"""Many entrants on many instances. Uses the rest of `experiments`, and what that uses.

docs/leaderboards.md gives the statistics and the file format.
"""

from flexenv.experiments.leaderboard.board import Leaderboard
from flexenv.experiments.leaderboard.merging import load_leaderboard
from flexenv.experiments.leaderboard.running import run_leaderboard

__all__ = ["Leaderboard", "load_leaderboard", "run_leaderboard"]
