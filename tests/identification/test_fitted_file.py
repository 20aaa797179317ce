import pytest

from kernelmpc.identification.fitted_file import edited
from kernelmpc.model.yaml_text import parse

CHANGES = {("uncertain", "K", "range"): ["2", "3"], ("uncertain", "K", "nominal"): "2.5"}


@pytest.mark.parametrize(
    "entry",
    [
        "{unit: °C, range: [1, 2*pi]}  # mine",
        "{nominal: 4, range: [1, 9]}  # mine",
        "\n    range: [1, 9]  # mine\n    unit: s",
        "\n    unit: s\n    range:\n    - 1\n    - 9  # mine",
    ],
)
def test_only_the_range_and_the_nominal_value_change(entry):
    text = f"# Top 🙂\nuncertain:\n  K: {entry}\n\n  L: {{range: [0,   1]}}  # last\n"
    after, expected = edited(text, CHANGES), parse(text).data
    expected["uncertain"]["K"] |= {"range": ["2", "3"], "nominal": "2.5"}
    assert parse(after).data == expected
    assert all(kept in after for kept in ("# Top 🙂", "# mine", "[0,   1]}  # last"))


def test_constants_that_share_an_anchor_get_ranges_of_their_own():
    after = parse(edited("uncertain:\n  K: &same {range: [1, 9]}\n  L: *same\n", CHANGES)).data
    assert after["uncertain"] == {
        "K": {"range": ["2", "3"], "nominal": "2.5"},
        "L": {"range": ["1", "9"]},
    }


@pytest.mark.parametrize("name", ["a, b.csv", "#1 [x]: 'y\".csv", "null", "-", "ü/ö.csv"])
def test_a_files_name_stays_text(name):
    after = edited("logs: {files: [a.csv]}  # mine\n", {("logs", "files"): [name]})
    assert parse(after).data == {"logs": {"files": [name]}}
