"""K, M and B scale an amount, and leave a unit alone."""

import numpy as np
import pytest

from cirlight import InputError, TabularDataModule
from cirlight.data.reader import Reader


def table(cells):
    return {"a": np.arange(10 * len(cells)) / 7, "y": cells * 10}


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["$850K", "$4.35M", "$900"], [850e3, 4.35e6, 900]),
        (["$850K", "$1.200M"], [850e3, 1.2e6]),
        (["($2.5m)", "USD 3 MM", "-£1.5 billion"], [-2.5e6, 3e6, -1.5e9]),
        (["1,5 Mio. €", "200k €"], [1.5e6, 200e3]),
        (["3.5bn", "800m"], [3.5e9, 800e6]),
        (["12k", "7.5k"], [12e3, 7.5e3]),
        (["640K", "2.5M", "1.1B"], [640e3, 2.5e6, 1.1e9]),
        (["870", "1.4K", "23K"], [870, 1.4e3, 23e3]),
        (["5M", "12M", "7"], [5, 12, 7]),
        (["300K", "273.15 K", "295"], [300, 273.15, 295]),
        (["5 mm", "12 mm"], [5, 12]),
    ],
    ids=str,
)
def test_a_target_is_read_as_people_mean_it(cells, expected):
    y = TabularDataModule(table(cells), "y").table.rows.y
    assert y[: len(cells)].tolist() == expected


def test_a_later_table_has_bare_letters_only_if_training_had_amounts():
    def later(trained, cell):
        schema = TabularDataModule(table(trained), "y").schema
        return Reader({"a": 1, "y": cell}, schema, labelled=True).whole().y.item()

    assert later(["$850K", "$1.2M"], "5M") == later(["3", "8"], "$5M") == 5e6
    with pytest.raises(InputError, match="'5M' is not a number"):
        later(["3", "8"], "5M")
