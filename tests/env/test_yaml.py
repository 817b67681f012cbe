"""YAML's values, pasted characters, and files that are large or built to be slow."""

import json

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from macmem_env import (
    MacMemError,
    Scenario,
    load_policy,
    load_protocol,
    load_scenario,
    save_protocol,
)
from macmem_env.files import syntax, yaml_data
from macmem_env.files.syntax import parse

TABLES = "transmit: [[0.1, 1]]\nnext: [[[0, 0, 0, 0], [0, 0, 0, 0]]]\n"
CLEAN = Scenario(n_users=4, theta=0.25, message_length={"fixed": 3}, feedback="full")
TEXTS = {
    "a.toml": 'n_users = 4\ntheta = 0.25\nfeedback = "full"\nmessage_length = { fixed = 3 }\n',
    "a.json": '{ "n_users": 4, "theta": 0.25,\n"feedback": "full", "message_length": {"fixed":3}}',
    "a.yaml": "n_users: 4\ntheta: 0.25 # a\nfeedback: full\nmessage_length:\n  fixed: 3\n",
}
_SCALARS = st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False)
_WORDS = st.text("abc xyz:#-'\"\n\xa0\xe9\u200b", max_size=8)
_DATA = st.recursive(
    _SCALARS | _WORDS, lambda one: st.lists(one) | st.dictionaries(_WORDS, one), max_leaves=12
)


@settings(derandomize=True, max_examples=150, deadline=None)
@given(_DATA, st.booleans())
def test_what_pyyaml_writes_is_read_back(data, flow):
    assert parse(yaml.safe_dump(data, default_flow_style=flow).encode(), ".yaml") == data


@pytest.mark.parametrize(
    ("text", "meaning"),
    [
        ("2026-01-05", "2026-01-05"),
        ("2026-01-05 10:00:00 +01:00", "2026-01-05 10:00:00 +01:00"),
        ("2026-13-45", "2026-13-45"),
        (
            "[1e-3, 1_000, 010, 0o10, 0x1F, -.5, 1., 12:30]",
            [0.001, 1000, 10, 8, 31, -0.5, 1, "12:30"],
        ),
        (
            "[no, off, True, ~, NULL, '1', !!str 2, !!float 3]",
            ["no", "off", True, None, None, "1", "2", 3],
        ),
        (
            "{1: a, 2.50: b, true: c, ~: d, 2026-01-05: e}",
            {"1": "a", "2.50": "b", "true": "c", "~": "d", "2026-01-05": "e"},
        ),
        ("!!python/tuple [1, 2]", [1, 2]),
        ("!!set {a, b}", ["a", "b"]),
        ("!!omap [{a: 1}, {b: 2}]", {"a": 1, "b": 2}),
        ("!!pairs [{a: 1}, {a: 2}]", [["a", 1], ["a", 2]]),
        ("!!binary aGk=", "hi"),
        ("[!!bool yes, &a.b/\xf6 1, *a.b/\xf6, \u2764\ufe0f]", [True, 1, 1, "\u2764\ufe0f"]),
        ("{a:\xa01,\xa0b:\xa0c\xa0}", {"a": 1, "b": "c"}),
        ("un, deux:\xa0trois", "un, deux:\xa0trois"),
        (
            "[&x {a: 1, b: 2}, {b: 3, <<: [*x, {a: 9, c: 4}]}]",
            [{"a": 1, "b": 2}, {"a": 1, "b": 3, "c": 4}],
        ),
        ("un mot\xa0:\xa0'a\xa0, b'", "un mot\xa0:\xa0'a\xa0, b'"),
    ],
)
def test_a_value_keeps_its_meaning_through_a_saved_protocol(tmp_path, text, meaning):
    (tmp_path / "p.yaml").write_text(f"{TABLES}provenance:\n  made: {text}\n---\n", "utf-8")
    save_protocol(load_protocol(tmp_path / "p.yaml"), tmp_path / "again.yaml")
    assert load_protocol(tmp_path / "again.yaml").provenance == {"made": meaning}


def test_yaml_1_1_has_octal_numbers_and_toml_has_dates():
    assert parse(b"%YAML 1.1\n---\na: [010, 09]", ".yaml") == {"a": [8, 9]}
    assert parse(b"a = [2026-01-05, 10:30:00]", ".toml") == {"a": ["2026-01-05", "10:30:00"]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("message_length:\n  1: 0.5\n  2: 0.5", "message_length: unknown key '1'"),
        ("groups:\n- 1: aloha", r"groups\[0\]: unknown key '1'"),
        ("? [1, 2]\n: 3", "a key must be a word"),
        ("n_users: 2026-01-05", "n_users.*2026-01-05"),
        ("theta: .nan", "theta.*finite"),
        ("n_users: " + "9" * 5000, "n_users"),
        ("n_users: !!int three", "does not fit its tag"),
        ("a: 1\nn_users: !!binary /w==", "holds no text.*line 2"),
        (
            "theta: !!python/object/apply:numpy.float64 [0.1]",
            "tag.*numpy.float64 is not plain data",
        ),
        ("theta: !include other.yaml", "tag !include"),
        ("theta: *gone", "no anchor"),
        ("durations:\n\tidle: 2", "line 2.*indented with a tab"),
        ("<<: 3", "merges a mapping"),
        ("n_users: 3\n---\nn_users: 4", "second document.*line 2"),
        ("theta: ${base.theta}", r"theta.*\$\{base.theta\}"),
        ("a: 1\ntheta: 0.1\x07", "line 2.*U\\+0007"),
    ],
    ids=lambda value: value[:30],
)
def test_what_has_no_meaning_gets_one_clear_line(tmp_path, text, message):
    (tmp_path / "s.yaml").write_text(text)
    with pytest.raises(MacMemError, match=message) as refusal:
        load_scenario(tmp_path / "s.yaml")
    assert "\n" not in str(refusal.value)


def test_a_number_as_a_key_is_refused_in_python_too():
    with pytest.raises(MacMemError, match="message_length: unknown key '1'"):
        Scenario(message_length={1: 0.5, 2: 0.5})


@pytest.mark.parametrize("name", TEXTS)
@pytest.mark.parametrize("unseen", "\xa0\u202f\u2003\u3000")
def test_any_space_is_a_space(tmp_path, name, unseen):
    (tmp_path / name).write_text(TEXTS[name].replace(" ", unseen), "utf-8")
    assert load_scenario(tmp_path / name) == CLEAN


@pytest.mark.parametrize("name", TEXTS)
@pytest.mark.parametrize("unseen", "\u200b\u200e\xad\ufeff\u2060")
def test_a_character_without_width_is_read_or_named_wherever_it_is(tmp_path, name, unseen):
    text = TEXTS[name]
    named = 0
    for place in range(len(text) + 1):
        (tmp_path / name).write_text(text[:place] + unseen + text[place:], "utf-8")
        try:
            assert load_scenario(tmp_path / name) == CLEAN
        except MacMemError as error:
            assert f"{ord(unseen):02x}" in str(error).lower()
            named += 1
    assert named <= 2


def test_pasted_names_are_read_and_curly_quotes_are_named(tmp_path):
    assert load_scenario("\u200bCapture-v0\xa0", theta="0.2\u200e") == Scenario(
        capture=0.2, theta=0.2
    )
    assert load_policy("aloha\u200b:p=0.5\xa0").transmit[0, 0] == 0.5
    with pytest.raises(MacMemError, match=r"its name holds an invisible character, U\+202A"):
        load_scenario("\u202afolder/s.toml")
    (tmp_path / "s.toml").write_text("feedback = \u201cfull\u201d", "utf-8")
    with pytest.raises(MacMemError, match="curly quotes"):
        load_scenario(tmp_path / "s.toml")


@pytest.mark.parametrize(
    ("suffix", "text"),
    [
        (".yaml", "a:\n" + "- 0.1\n" * 1001),
        (".yaml", "a: &a [1, 1, 1, 1, 1]\nb: &b [*a, *a, *a, *a]\nc: [" + "*b, " * 50 + "]"),
        (".toml", "a = [" + "1," * 1001 + "]"),
        (".toml", "".join(f"k{i}.a.b.c = 1\n" for i in range(120))),
    ],
    ids=["list", "aliases", "toml", "tables"],
)
def test_slow_languages_have_a_limit_that_json_has_not(monkeypatch, suffix, text):
    assert parse(text.encode(), suffix)
    for module in (syntax, yaml_data):
        monkeypatch.setattr(module, "MAX_SLOW_VALUES", 1000)
    with pytest.raises(MacMemError, match=r"over the limit.*JSON can hold more"):
        parse(text.encode(), suffix)
    assert len(parse(json.dumps({"a": [1] * 2000}).encode(), ".yaml")["a"]) == 2000


def test_aliases_cannot_multiply_a_long_text():
    with pytest.raises(MacMemError, match="over the limit"):
        parse(f"a: &a {'x' * 10**6}\nb: [{'*a, ' * 20}]".encode(), ".yaml")
