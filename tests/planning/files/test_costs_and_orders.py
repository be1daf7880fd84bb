"""Batches and service levels in the costs table, and open orders in the stock table."""

import numpy as np
import pytest

from flexenv import InputError
from flexenv.planning import fit, read_history
from flexenv.planning.files.costs import read_costs
from flexenv.planning.files.periods import Calendar
from flexenv.planning.files.stock import Now, read_inventory

NAMES = ("bread", "cake")
FRIDAY = Now(Calendar("day"), int(np.datetime64("2024-08-16").astype(int)))


@pytest.fixture
def write(tmp_path):
    def run(text):
        (tmp_path / "table.csv").write_text(text, encoding="utf-8")
        return tmp_path / "table.csv"

    return run


@pytest.mark.parametrize(
    "headings",
    [
        "min_batch,batch_multiple,service_level",
        "MOQ,Order multiple,Fill rate (%)",
        "Minimum lot size,Lot increment,Target service level",
        "MINBATCH,BATCHMULTIPLE,SERVICELEVEL",
    ],
)
@pytest.mark.parametrize("level", ["0.98", "98", "98 %"])
def test_batches_and_service_levels(write, headings, level):
    table = write(f"product,h,b,{headings}\nbread,1,,40,12,{level}\ncake,2,9,,,\n")
    fields = read_costs(NAMES, "day", table, None, None, warnings := [])
    assert (fields["min_batch"].tolist(), fields["batch_multiple"].tolist(), warnings) == (
        [40, 0],
        [12, 0],
        [],
    )
    np.testing.assert_array_equal(fields["service_level"], [0.98, np.nan])
    np.testing.assert_array_equal(fields["backorder_cost"], [np.nan, 9])


def test_the_flag_for_service_levels_fills_the_table_and_replaces_costs(write):
    table = write("product,h,lost sale cost,service level\nbread,1,5,\ncake,2,,0.9\n")
    fields = read_costs(NAMES, "day", table, None, None, warnings := [], "97.5%")
    assert fields["service_level"].tolist() == [0.975, 0.9]
    assert warnings == ["The service level takes the place of the shortage cost for bread."]
    fields = read_costs(NAMES, "day", None, 1, 9, [], "cake=95%")
    np.testing.assert_array_equal(
        [fields["service_level"], fields["backorder_cost"]], [[np.nan, 0.95], [9, np.nan]]
    )
    assert "service_level" not in read_costs(NAMES, "day", None, 1, 9, [])


@pytest.mark.parametrize("level", [1, 100, 9, 0.02, -1])
def test_a_service_level_that_is_no_likely_share(level):
    with pytest.raises(InputError, match=r"service-level: 'bread' has .* such as 0\.98"):
        read_costs(NAMES, "day", None, 1, None, [], level)


def test_a_batch_size_may_be_either_field(write):
    fields = read_costs(
        NAMES, "day", write("product,h,b,batch size\nbread,1,9,5\ncake,1,9,5\n"), None, None, warnings := []
    )
    assert not fields["min_batch"].any()
    assert "name it min_batch" in "".join(warnings)


def test_a_fitted_instance_has_the_batches(write, weekly):
    history, table = (
        read_history(weekly[:42]),
        "product,h,b,min_batch,batch_multiple\nbread,1,9,20,\ncake,1,9,,{}\n",
    )
    result = fit(history, capacity=60, costs=write(table.format(6)))
    assert [(p.min_batch, p.batch_multiple) for p in result.instance.products] == [(20, 0), (0, 6)]
    assert "min batch  batch multiple" in str(result)
    assert not fit(history, capacity=60, costs=write(table.format(2.5))).instance.whole_units
    with pytest.raises(InputError, match="cake"):
        fit(history, capacity=60, costs=write(table.format(70)))


def test_open_orders_count_whenever_they_are_due(write):
    rows = "bread,-5,3,0\nbread,,4,2\ncake,1,5,-1\ncake,,6,1\ncake,,7,2\ncake,,2000,4\ncake,,1,4\n"
    table = write("product,stock,on_order,due\n" + rows)
    on_hand, pipeline, later = read_inventory(table, NAMES, np.array([0, 2]), None, [])
    assert (on_hand.tolist(), pipeline.tolist()) == ([-2, 1], [[0, 0], [5, 6]])
    assert later.tolist() == [[0, 0], [0, 0], [4, 7], [0, 0], [0, 2001]]
    assert read_inventory("0", NAMES, np.array([0, 2]), None, []).later.shape == (0, 2)
    with pytest.raises(InputError, match="cake is due in over 3,700 periods"):
        read_inventory(
            write("product,stock,on_order,due\nbread,1,,\ncake,1,5,2042-08-20\n"),
            NAMES,
            np.array([0, 2]),
            FRIDAY,
            [],
        )


def test_a_due_date_counts_only_the_days_that_are_planned(write):
    table = write("product,stock,on_order,due\nbread,0,3,2024-08-18\ncake,0,5,2024-08-20\n")
    every_day, weekdays = (
        read_inventory(table, NAMES, np.zeros(2, int), now, []).later
        for now in (FRIDAY, FRIDAY._replace(open_days=(0, 1, 2, 3, 4)))
    )
    assert every_day.argmax(axis=0).tolist() == [2, 4]
    assert weekdays.argmax(axis=0).tolist() == [1, 2]


@pytest.mark.parametrize("rows", ['bread,"1,200",150.5\ncake,80,0\n', "bread;1.200;150,5\ncake;80;0\n"])
def test_another_column_settles_the_decimal_mark(write, rows):
    table = write("product,stock,due_1\n".replace(",", rows[5]) + rows)
    assert read_inventory(table, NAMES, np.array([2, 2]), None, []).on_hand.tolist() == [1200, 80]


def test_a_cell_that_hides_a_figure_is_named(write):
    table, warnings = write("product,stock,on_order,due\nbread,1,#REF!,\ncake,2,,3\nrye,1,4,1\n"), []
    assert not read_inventory(table, NAMES, np.array([2, 2]), None, warnings).later.any()
    assert "row 2, column 'on_order': '#REF!' is a spreadsheet's error" in "".join(warnings)
    assert "Row 3 has a due date but no quantity" in "".join(warnings)
