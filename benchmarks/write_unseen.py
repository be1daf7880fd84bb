"""Write the suite `unseen` from the test split of `plants-v1`.

python benchmarks/write_unseen.py FILE

The package stores the result, so that the suite stays as it is whatever becomes of the code that chose it.
"""

import argparse
import json
from itertools import islice
from pathlib import Path

from flexenv.problem.catalogue import UNSEEN_COUNTS, instance_names
from flexenv.problem.descriptions import describe
from flexenv.problem.held_out import plants_of_size
from flexenv.support.files import write_atomic


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help="a new file, with a line of JSON for each plant")
    path, lines = parser.parse_args().file, []
    for size, count in UNSEEN_COUNTS.items():
        plants = islice(plants_of_size(size, "test"), count)
        for name, plant in zip(instance_names(f"unseen/{size}"), plants, strict=True):
            fields = plant.replace(name=name, description=describe(plant)).to_dict()
            lines.append(json.dumps(fields, separators=(",", ":")) + "\n")
    write_atomic(path, "".join(lines))


if __name__ == "__main__":
    main()
