"""`FlexCapFamily-v0`: a new plant in each episode, seen and steered in terms that suit any plant.

`levels`, `action_map` and `observation` define the task, and `codec` offers them outside the env. `sources`
chooses each episode's plant, `episodes` loads it into a slot of `slots`, and `simulator` steps the slots.
"""

from flexenv.family.codec import FamilyCodec
from flexenv.family.levels import HORIZON
from flexenv.family.observation import OUTLOOK_FEATURES, PRODUCT_FEATURES

__all__ = ["HORIZON", "OUTLOOK_FEATURES", "PRODUCT_FEATURES", "FamilyCodec"]
