"""Scenario and protocol files, as people save and type them."""

import json

import pytest

from macmem_env import (
    MacMemError,
    Scenario,
    evaluate,
    load_policy,
    load_protocol,
    load_scenario,
    save_protocol,
)
from support import DATA

TOML = 'version = 1\nn_users = 12\ntheta = 0.2\nfeedback = "full"\n[message_length]\nfixed = 3\n'
JSON = """{"version": 1, "n_users": 12, "theta": 0.2,
"feedback": "full", "message_length": {"fixed": 3}}"""
CLEAN = Scenario(n_users=12, theta=0.2, feedback="full", message_length={"fixed": 3})
PROTOCOL = json.loads((DATA / "intrusive.json").read_text("utf-8"))
WAYS_TO_SAVE = {
    "plain": lambda text: text.encode(),
    "marked": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16-be": lambda text: text.encode("utf-16-be"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "upper": lambda text: text.upper().encode(),
    "float": lambda text: text.replace("12", "12.0").replace('"start": 0', '"start": 0.0').encode(),
    "quoted": lambda text: text.replace("12", '"12"').replace("0.9", '"0.9"').encode(),
}


@pytest.mark.parametrize("way", WAYS_TO_SAVE)
def test_files_as_people_save_them_read_like_clean_ones(tmp_path, way):
    for name, text in (
        ("a.toml", TOML),
        ("a.json", JSON),
        ("p.json", json.dumps(PROTOCOL, indent=1)),
    ):
        (tmp_path / name).write_bytes(WAYS_TO_SAVE[way](text))
    assert load_scenario(tmp_path / "a.toml") == load_scenario(tmp_path / "a.json") == CLEAN
    assert load_protocol(tmp_path / "p.json").transmit.tolist() == PROTOCOL["transmit"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("version = 1\nn_user = 3", "did you mean 'n_users'"),
        ("version = 1\n[message_length]\nfixd = 3", "did you mean 'fixed'"),
        ("version = 1\ntheta = nan", "theta"),
        ("version = 1\npacket_loss = 1.5", "packet_loss"),
        ("version = 1\nn_users = 10.5", "n_users"),
        ("version = 1\nn_users = true", "n_users"),
        ("version = 1\nn_users = 1000000", "n_users.*10000"),
        ("version = 1\nmemory = 1000", "memory.*64"),
        ("version = 1\nn_users = 3\nN_USERS = 4", "given twice"),
        ('version = 1\nchannel = "os:getcwd"', "channel"),
        ('version = 1\ngroups = [{policy = "os:getcwd", users = 1}]', "groups: unknown policy"),
        ("version = 2", "version: 2 is newer"),
        ("n_users = 1,000", "ambiguous"),
        ("version = 1\nx = " + "[" * 5000 + "]" * 5000, "nesting"),
        ("version = 1\n#" + "x" * 2**24, "file size"),
        ("version = = 1", "not valid TOML"),
        ("", "empty"),
    ],
    ids=lambda value: value[:30],
)
def test_a_bad_scenario_file_is_refused_by_field(tmp_path, text, message):
    (tmp_path / "s.toml").write_text(text)
    with pytest.raises(MacMemError, match=f"s.toml: .*{message}"):
        load_scenario(tmp_path / "s.toml")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"transmit": [[float("nan"), 1]] * 4}, r"transmit\[0\]\[0\]"),
        ({"transmit": [[0, 1]] * 3 + [[0, 1.2]]}, r"transmit\[3\]\[1\]"),
        ({"transmit": [[0, 1]] * 70_000}, "transmit.*65536"),
        ({"next": [[[0, 1, 2, 4]] * 2] * 4}, r"next\[0\]\[0\]\[3\]"),
        ({"next": [[[0, 1, 2, -1]] * 2] * 4}, r"next\[0\]\[0\]\[3\]"),
        ({"next": [[[0, 1, 2]] * 2] * 4}, "next: expected 4 states"),
        ({"start": 4}, "start"),
        ({"states": ["a"]}, "states"),
        ({"version": 4}, "newer"),
        ({"format": "macmem-scenario"}, "format"),
        ({"transmitt": 1}, "did you mean 'transmit'"),
    ],
)
def test_a_bad_protocol_file_is_refused_by_field(tmp_path, changes, message):
    (tmp_path / "p.json").write_text(json.dumps(PROTOCOL | changes))
    with pytest.raises(MacMemError, match=message):
        load_protocol(tmp_path / "p.json")


def test_a_file_may_start_from_a_variant_and_name_a_protocol_beside_it(tmp_path):
    save_protocol(load_policy("aloha:p=0.5"), tmp_path / "half.json")
    text = 'version = 1\nvariant = "Timed-v0"\nn_users = 2\n'
    text += 'groups = [{policy = "half.json", users = 1}]'
    (tmp_path / "s.toml").write_text(text)
    metrics = evaluate("aloha:p=1", tmp_path / "s.toml", slots=50_000)
    assert metrics["throughput"] == pytest.approx(0.5, abs=0.02)


def test_saving_loses_nothing_and_overwrites_only_when_asked(tmp_path, monkeypatch):
    path = tmp_path / "p.json"
    protocol = load_policy("enhanced")
    save_protocol(protocol, path)
    with pytest.raises(MacMemError, match="already exists"):
        save_protocol(load_policy("aloha"), path)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr("os.fsync", lambda _: 1 / 0)
        save_protocol(load_policy("aloha"), path, overwrite=True)
    assert evaluate(path) == evaluate(protocol)
    assert list(tmp_path.iterdir()) == [path]


def test_a_scenario_is_frozen():
    with pytest.raises(ValueError, match="frozen"):
        Scenario().n_users = 3


@pytest.mark.parametrize(
    "path", sorted(set((DATA / "ordinary").iterdir()) - {DATA / "ordinary" / "accented-name.json"})
)
def test_ordinary_scenario_files_open(path):
    assert load_scenario(path) == Scenario(n_users=4, theta=0.25)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.toml", "n_users = 4\ntheta = 0,25"),
        ("a.toml", "n_users = 4\ntheta = 25 %"),
        ("a.json", '{"n_users": 4, /* a */ "theta": "25%", } // b'),
        ("a.yml", "scenario:\n  n_users: 4\n  theta: 25e-2"),
    ],
)
def test_numbers_as_people_type_them(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    assert load_scenario(tmp_path / name) == Scenario(n_users=4, theta=0.25)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.toml", 'n_users = 4\nfeedback = "pap\xe9r"'.encode("cp1252"), "line 2"),
        ("a.yaml", b"n_users: !!python/object/apply:os.getpid []", "not valid YAML"),
        ("a.yaml", b"theta: 0.1\ntheta: 0.2", "duplicate"),
        ("a.yaml", b"a: &a [*a]", "nesting"),
    ],
)
def test_what_cannot_be_read_safely_is_named(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(MacMemError, match=message):
        load_scenario(tmp_path / name)


def test_names_are_forgiving():
    assert load_scenario("sensingerror") == load_scenario({"sensing_error": "2%"})
    assert load_policy("token_ring").name == "token-ring"
    assert evaluate("enhanced:B=3", {"n_users": 3}).d_max == 3


def test_a_protocol_gets_version_2_only_for_levels(tmp_path):
    for levels, version in ((1, 1), (3, 2)):
        protocol = load_policy("splitting", {"priorities": levels})
        path = tmp_path / f"{levels}.json"
        save_protocol(protocol, path)
        assert json.loads(path.read_text("utf-8"))["version"] == version
        assert (load_protocol(path).next == protocol.next).all()


@pytest.mark.parametrize(
    ("word", "learned"),
    [("yes", True), ("'True'", True), ("1", True), ("No", False), ("off", False)],
)
def test_learned_is_read_as_people_write_it(tmp_path, word, learned):
    tables = "transmit: [[0.1, 1]]\nnext: [[[0, 0, 0, 0], [0, 0, 0, 0]]]"
    (tmp_path / "p.yaml").write_text(f"{tables}\nprovenance:\n  learned: {word}")
    assert load_protocol(tmp_path / "p.yaml").learned is learned
    (tmp_path / "p.yaml").write_text(f"{tables}\nprovenance:\n  learned: in part")
    with pytest.warns(RuntimeWarning, match="counts as not learned"):
        assert load_protocol(tmp_path / "p.yaml").provenance == {"learned": "in part"}
