import json
import math
from decimal import Decimal
from pathlib import Path
from types import SimpleNamespace

import attrs
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fkrare as fk
from answers import assert_close, ruin
from fkrare.functions.descriptions import plain
from fkrare.results.text import format_log
from fkrare.results.uncertainty import Interval, student_quantile

SAMPLE = Path(__file__).parents[2] / "samples/result-format-1.json"


@pytest.fixture(scope="module")
def result():
    algorithm = "fixed-effort:levels=[2,4],particles=1000"
    return fk.estimate(fk.model("gamblers-ruin:top=6"), algorithm, rel_error=0.005, rng=1)


def test_the_table_gives_the_probability_of_each_level(result):
    assert [row.level for row in result.levels] == [2, 4, math.inf]
    for row, top in zip(result.levels, (2, 4, 6), strict=True):
        assert_close(row.probability, row.probability * result.rel_error, ruin(0.25, top))
    assert result.levels[-1].probability == pytest.approx(result.probability)
    assert result.levels[0].launched == 1000 * result.replicates
    assert result.level_table().splitlines()[-1].split()[0] == "target"


@pytest.mark.parametrize(
    "changes",
    [{}, {"log_probability": -math.inf, "rel_error": math.inf, "nonzero": 0, "problem": None}],
)
def test_a_saved_result_is_strict_json_and_loads_whole(result, changes, tmp_path):
    result = attrs.evolve(result, **changes)
    result.save(tmp_path / "result.json")
    loaded = fk.load(tmp_path / "result.json")
    assert (loaded, loaded.seconds) == (result, result.seconds)
    saved = json.loads((tmp_path / "result.json").read_text(), parse_constant=pytest.fail)
    assert (saved["format"], saved["probability"]) == (1, result.probability)


def test_the_sample_comparison_of_format_1_still_opens():
    comparison = fk.load(SAMPLE.with_name("comparison-format-1.json"))
    assert [run.replicates for run in comparison.estimates] == [60, 60]
    assert comparison.backends == ("exact", "euler:dt=0.1")


def test_the_sample_of_format_1_still_opens_whole():
    saved, again = json.loads(SAMPLE.read_text()), json.loads(fk.load(SAMPLE).to_json())
    assert again.pop("confidence_interval") == pytest.approx(saved.pop("confidence_interval"))
    assert [each.pop("conditional") for each in again["levels"]] == [None] * len(saved["levels"])
    assert {key: again[key] for key in saved} == saved


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_that_an_editor_has_saved_opens(encoding, tmp_path):
    (tmp_path / "a.json").write_text(SAMPLE.read_text(), encoding=encoding, newline="\r\n")
    assert fk.load(tmp_path / "a.json") == fk.load(SAMPLE)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda text: text[:100], "not JSON"),
        (lambda text: "[1]", "not saved by fkrare"),
        (lambda text: text.replace('"format": 1', '"format": 99'), "Upgrade"),
        (lambda text: text.replace('"seed"', '"sead"'), "seed is missing"),
        (lambda text: text.replace('"seed": 1', '"seed": "one"'), "seed cannot be 'one'"),
    ],
)
def test_a_damaged_or_newer_file_is_refused(edit, message, tmp_path):
    (tmp_path / "a.json").write_text(edit(SAMPLE.read_text()))
    with pytest.raises(fk.StorageError, match=message):
        fk.load(tmp_path / "a.json")


def test_a_path_that_cannot_be_used_is_named(result, tmp_path):
    with pytest.raises(fk.StorageError, match="Cannot write"):
        result.save(tmp_path)
    with pytest.raises(fk.StorageError, match="Cannot read"):
        fk.load(tmp_path / "missing.json")
    assert not list(tmp_path.parent.glob(f".{tmp_path.name}*"))


def test_confidence_must_be_a_fraction(result):
    with pytest.raises(fk.OptionError, match=r"0\.95"):
        result.confidence_interval(95)


def test_control_characters_are_printed_as_text(result):
    assert "\x1b" not in str(attrs.evolve(result, problem="\x1b[2J"))


@given(st.floats(-5000, 0))
def test_any_log_prints_to_three_digits(log_value):
    assert abs(Decimal(format_log(log_value)) / Decimal(log_value).exp() - 1) <= Decimal("0.005")


@given(st.floats(1e-12, 0.45))
def test_students_quantile_with_one_degree_of_freedom_is_cauchys(tail):
    assert student_quantile(tail, 1) == pytest.approx(1 / math.tan(math.pi * tail), rel=1e-6)


def test_a_narrow_interval_prints_the_digits_that_tell_its_ends_apart():
    assert (
        str(Interval(math.log(4.36781e-11), math.log(4.36812e-11))) == "[4.36781e-11, 4.36812e-11]"
    )


def test_a_large_object_within_a_state_is_saved_as_its_text():
    class Part(SimpleNamespace):
        def __repr__(self):
            return "a part"

    long = list(range(500))
    state = Part(own=long, parts=[Part(history=long), Part(size=3)])
    assert plain([state]) == [{"own": long, "parts": ["a part", {"size": 3}]}]
