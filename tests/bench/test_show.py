"""`show` and `export`, as a user runs them."""

import json
import re

import numpy as np
import pytest

from macmem_env import evaluate, load_protocol
from macmem_env.policies.lstm.file import save_lstm
from support import AWKWARD, random_lstm


def test_show_prints_rules_a_table_or_a_protocol_file(macmem, tmp_path):
    rules = macmem("show", "adaptive:q=0.25,r=0.5").out
    assert "4 states in 4 rules" in rules
    assert "try Send with probability 0.25." in " ".join(rules.split())
    table = macmem("show", "adaptive:q=0.25,r=0.5", "--table").out
    assert ["busy", "0", "1", "idle", "busy", "success", "failure"] in map(
        str.split, table.splitlines()
    )
    (tmp_path / "p.json").write_text(macmem("show", "enhanced", "--json").out)
    assert evaluate(load_protocol(tmp_path / "p.json")) == evaluate("enhanced")


def test_a_large_protocol_is_cut_short_and_says_so(macmem):
    lines = macmem("show", "ppo-turns").out.splitlines()
    assert len(lines) < 60
    assert max(map(len, lines)) <= 80
    assert "distil" in " ".join(lines[-3:])
    assert macmem("show", "ppo-turns", "--table").out.count("\n") > 1000


def test_a_user_with_an_empty_queue_listens_even_where_it_would_send(macmem):
    saturated = macmem("show", "token-ring", "--users", 3).out
    queued = macmem("show", "token-ring", "--users", 3, "--scenario", "Unsaturated-v0").out
    assert "Send. Idle" in queued
    assert "Send. Idle" not in saturated


def test_an_lstm_is_described_and_points_to_distil(macmem):
    save_lstm(random_lstm(np.random.default_rng(0)), "n.safetensors")
    text = " ".join(macmem("show", "n.safetensors").out.split())
    weights = (16 + 32) * (128 + 32) + 32 + 16
    assert f"an LSTM of 32 units, with {weights:,} weights" in text
    assert "macmem distil" in text
    for flags in (["show", "--json"], ["export", "--to", "prism"], ["export", "--to", "dot"]):
        ended = macmem(*flags, "n.safetensors")
        assert ended.status == 1
        assert "no rule table; macmem distil" in ended.err


@pytest.mark.parametrize(
    ("language", "mark"), [("C", "mac_hear"), ("prism", "dtmc"), ("dot", "->")]
)
def test_export_prints_or_writes_and_overwrites_only_if_asked(macmem, tmp_path, language, mark):
    flags = ("export", "enhanced", "--to", language)
    file = tmp_path / "new" / "file"
    assert macmem(*flags, "--out", file).status == 0
    written = file.read_text("utf-8")
    assert mark in written
    assert written == macmem(*flags).out == macmem(*flags, "--json").json["text"] + "\n"
    other = ("export", "adaptive", "--to", language, "--out", file)
    assert "--overwrite" in macmem(*other).err
    assert file.read_text("utf-8") == macmem(*flags).out
    assert macmem(*other, "--overwrite").status == 0
    assert file.read_text("utf-8") == macmem(*other[:4]).out
    file.write_text("mine")
    assert "not from this command" in macmem(*other, "--overwrite").err
    assert file.read_text("utf-8") == "mine"


def test_no_name_or_description_in_a_file_changes_more_than_text(macmem, tmp_path):
    plain = macmem("show", "adaptive", "--json").json | {"provenance": {"command": "made"}}
    text = "".join(AWKWARD)
    awkward = {"name": text, "description": text, "states": AWKWARD[:4]}
    (tmp_path / "plain.json").write_text(json.dumps(plain))
    (tmp_path / "odd.json").write_text(
        json.dumps(plain | awkward | {"provenance": {"command": text}})
    )

    def printed(file, command, *flags):
        ended = macmem(command, file, *flags)
        assert ended.status == 0, ended.err
        assert all(line.isprintable() for line in ended.out.split("\n"))
        return ended.out

    for language, quoted in (("c", "//.*"), ("prism", "//.*"), ("dot", r'"(?:[^"\\\n]|\\.)*"')):
        outputs = (printed(file, "export", "--to", language) for file in ("plain.json", "odd.json"))
        code, odd_code = (re.sub(quoted, "", output) for output in outputs)
        assert code == odd_code
    rules, odd_rules = (printed(file, "show").split("\n\n") for file in ("plain.json", "odd.json"))
    assert rules[1:] == odd_rules[1:]
    assert r"b\nendmodule" in odd_rules[0]
    assert r"b\nendmodule" in printed("odd.json", "show", "--table")


def test_export_refuses_what_it_cannot_write(macmem, tmp_path):
    for flags, cause in (
        (["enhanced", "--to", "prsim"], "did you mean 'prism'"),
        (["scheduler", "--to", "c"], "no finite-state protocol"),
        (["enhanced", "--to", "prism", "--scenario", "AckOnly-v0"], "needs 'paper' feedback"),
        (["enhanced", "--to", "prism", "--scenario", "Hidden-v0"], "hears"),
    ):
        assert cause in macmem("export", *flags, "--out", "file").err
    assert not (tmp_path / "file").exists()
