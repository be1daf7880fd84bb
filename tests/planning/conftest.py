import numpy as np
import pandas as pd
import pytest

from flexenv.planning import read_history


@pytest.fixture
def read(tmp_path):
    """Read text, bytes or a DataFrame as a file."""

    def run(content, **options):
        path = tmp_path / "sales.csv"
        content = content.to_csv(index=False) if isinstance(content, pd.DataFrame) else content
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_history(path, **options)

    return run


@pytest.fixture
def wide():
    """Eight weeks from Monday 1 January 2024."""
    random = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "date": pd.date_range("2024-01-01", periods=56),
            "bread": random.integers(900, 1500, 56),
            "café": random.integers(1, 50, 56),
            "cake": random.integers(1, 500, 56) / 10,
        }
    )


@pytest.fixture
def long(wide):
    return wide.melt("date", var_name="product", value_name="quantity")


@pytest.fixture
def weekly():
    """Thirty weeks of two products from Monday 1 January 2024. Saturdays sell three times as much."""
    days, random = pd.date_range("2024-01-01", periods=210, name="date"), np.random.default_rng(1)
    level = np.where(days.day_of_week == 5, 3, 1) * random.uniform(0.5, 1.5, len(days))
    return pd.DataFrame(random.poisson(np.outer(level, [12, 6])), days, ["bread", "cake"])
