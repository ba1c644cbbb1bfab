import dataclasses
import json

import numpy as np
import pandas as pd
import pytest

from wc_bayes import load
from wc_bayes.schema import Many, Nullable, OneOf, Place, Record
from wc_bayes.storage.content import CONTENT
from wc_bayes.storage.modal import PART
from wc_bayes.storage.tables import COLUMN
from wc_bayes.tables.columns import Column

FILES = pytest.mark.parametrize(("name", "version"), [("modal", 1), ("modal", 3), ("matrix", 3), ("network", 1)])


def leaves(tree, path=()):
    if isinstance(tree, dict | list):
        for key in tree if isinstance(tree, dict) else range(len(tree)):
            yield from leaves(tree[key], (*path, key))
    else:
        yield path


def check_refused_or_harmless(saved, name, path, change, rewrite):
    """Whether the change was refused. If it was not, the predictions are the same."""
    before, expected = path.read_bytes(), pd.read_csv(saved / f"format1_{name}.csv", parse_dates=["day"])
    rewrite(path, change)
    try:
        model = load(path)
    except ValueError as error:
        assert path.name in str(error)
        return True
    finally:
        path.write_bytes(before)
    np.testing.assert_allclose(model.predict(expected), expected["mean"], rtol=1e-7)
    return False


@FILES
def test_an_array_of_the_wrong_shape_type_or_values_is_refused(saved, copied, rewrite, name, version):
    with np.load(path := copied(name, version)) as file:
        arrays = {key: value for key, value in file.items() if key != "wc_bayes" and value.size}
    for key, value in arrays.items():
        for wrong in (value[None], np.full(value.shape, np.nan), value.astype(complex)):
            change = lambda _, found: found.update({key: wrong})  # noqa: B023, E731
            assert check_refused_or_harmless(saved, name, path, change, rewrite), key
        if value.ndim:
            change = lambda _, found: found.update({key: value[..., :-1]})  # noqa: B023, E731
            check_refused_or_harmless(saved, name, path, change, rewrite)


@FILES
def test_a_value_of_the_wrong_type_is_refused_or_harmless(saved, copied, rewrite, name, version):
    with np.load(path := copied(name, version)) as file:
        places = list(leaves(json.loads(file["wc_bayes"].tobytes())))
    generator, refused = np.random.default_rng(0), 0
    for at in generator.permutation(len(places))[:60]:

        def change(tree, _, place=places[at]):
            for key in place[:-1]:
                tree = tree[key]
            tree[place[-1]] = [[[]], {"a": 1}][generator.integers(2)]

        refused += check_refused_or_harmless(saved, name, path, change, rewrite)
    assert refused > 50


def test_an_optional_key_takes_the_default_and_an_unknown_one_is_refused():
    assert COLUMN.read({"name": "x", "holds": "number"}, Place({}, {})) == Column("x", "number")
    with pytest.raises(ValueError, match="must not have the key 'unit'"):
        COLUMN.read({"name": "x", "holds": "number", "unit": "m"}, Place({}, {}))
    with pytest.raises(ValueError, match="must have the key 'holds'"):
        COLUMN.read({"name": "x"}, Place({}, {}))


def test_a_part_of_a_later_version_is_named():
    with pytest.raises(ValueError, match=r"type 'tide' at effects\.0, which this wc-bayes does not know; .* later"):
        PART.read({"type": "tide"}, Place({}, {}).at("effects").at(0))


def test_ten_thousand_levels_come_back():
    column, place = Column("unit", "category", (1, 2.5, *(f"unit {at}" for at in range(9998)))), Place({}, {})
    assert COLUMN.read(json.loads(json.dumps(COLUMN.write(column, place))), place) == column


def records(kind):
    if isinstance(kind, Record):
        yield kind
        for key in kind.keys.values():
            yield from records(key.kind)
    elif isinstance(kind, OneOf):
        for record in kind.records.values():
            yield from records(record)
    elif isinstance(kind, Many | Nullable):
        yield from records(kind.kind)


def test_no_field_of_a_record_is_left_out():
    for record in records(CONTENT):
        fields = getattr(record.cls, "_fields", None) or [field.name for field in dataclasses.fields(record.cls)]
        assert {key.attribute for key in record.keys.values()} == set(fields), record.cls


def test_a_zone_comes_back_and_an_unknown_one_is_named():
    column, place = Column("day", "date", zone="Europe/Berlin"), Place({}, {})
    assert COLUMN.read(stored := COLUMN.write(column, place), place) == column
    with pytest.raises(ValueError, match="'Europe/Atlantis' is unknown"):
        COLUMN.read(stored | {"zone": "Europe/Atlantis"}, place)
