"""An LSTM's file keeps all of it, and a damaged one is refused with its cause."""

import json
from contextlib import suppress

import numpy as np
import pytest
import safetensors.numpy
from gymnasium import spaces

from macmem_env import MacMemError, Scenario, evaluate, load_policy
from macmem_env.policies.lstm.file import lstm_to_bytes, save_lstm
from support import DATA, random_lstm

LSTM = random_lstm(np.random.default_rng(0)).replace(
    name="mine", rounding=0.01, provenance={"learned": True, "seed": 3}
)
CONTENT = lstm_to_bytes(LSTM)


def file_with(tensors=(), **metadata):
    """A file with some tensors replaced, or left out for None, and with this metadata."""
    changed = LSTM.tensors | dict(tensors)
    stored = {name: tensor for name, tensor in changed.items() if tensor is not None}
    return safetensors.numpy.save(stored, {"macmem": json.dumps(metadata)})


def header_only(header):
    text = json.dumps(header).encode()
    return len(text).to_bytes(8, "little") + text


def test_a_file_keeps_all_and_is_not_overwritten(tmp_path):
    path = tmp_path / "net.safetensors"
    save_lstm(LSTM, path)
    loaded = load_policy(str(path))
    assert (loaded.name, loaded.rounding, loaded.learned) == ("mine", 0.01, True)
    assert lstm_to_bytes(loaded) == CONTENT
    with safetensors.safe_open(path, "numpy") as file:
        metadata = json.loads(file.metadata()["macmem"])
        assert (metadata["format"], metadata["version"]) == ("macmem-network", 3)
    with pytest.raises(MacMemError, match="overwrite=True"):
        save_lstm(LSTM, path)


HUGE = {"dtype": "F32", "shape": [10**6, 10**6], "data_offsets": [0, 4 * 10**12]}
DAMAGED = {
    "header's length": [b"", CONTENT[:5], CONTENT[:100], b"\xff" * 99, b"PK\x03\x04" + CONTENT],
    "damaged": [
        CONTENT[:-1],
        CONTENT + b"\0",
        header_only({"gates.by_code": HUGE}),
        header_only([]),
    ],
    "over the limit of 16 MiB": [CONTENT + bytes(2**24)],
    "git lfs pull": [b"version https://git-lfs.github.com/spec/v1\noid sha256:0\nsize 9\n"],
    "no macmem network": [safetensors.numpy.save(LSTM.tensors)],
    "newer than 3": [file_with(version=4)],
    "do not match their digest": [CONTENT[:-4096] + bytes(4096), CONTENT[:-4] + bytes(4)],
    "expected 'macmem-network'": [file_with(format="macmem-protocol")],
    "'result.by_code' is missing": [file_with({"result.by_code": None})],
    "'bias' is unknown": [file_with({"bias": np.zeros(3, "f4")})],
    "expected F32, got F16": [file_with({"result.by_code": np.zeros((16, 1), "f2")})],
    r"expected shape \(16, 1\)": [file_with({"result.by_code": np.zeros(16, "f4")})],
    r"expected shape \(36, 128\)": [file_with(reading={"levels": 2})],
    "multiples of 32, up to 512": [
        file_with({"hidden.by_output": np.zeros(shape, "f4")})
        for shape in ((20, 32), (1024, 32), (0, 0), (32,))
    ],
    "floats within": [
        file_with({"result.by_code": np.full((16, 1), x, "f4")}) for x in (np.nan, np.inf, 1e30)
    ],
    "rounding": [file_with(rounding=0.7), file_with(rounding="a lot")],
    "reading": [
        file_with(reading=encoding)
        for encoding in (
            {"levels": 9},
            {"bounds": [[0, 1]]},
            {"queue": True, "bounds": [[0, 1], [2, 2]]},
            {"queue": True, "one_hot": True, "bounds": [[0, 99_999]] * 2},
        )
    ],
}


@pytest.mark.parametrize("cause", DAMAGED)
def test_a_damaged_file_is_refused_in_one_line_with_the_cause(tmp_path, cause):
    for content in DAMAGED[cause]:
        (tmp_path / "net.safetensors").write_bytes(content)
        with pytest.raises(MacMemError, match=f"^[^\n]*net.safetensors: [^\n]*{cause}[^\n]*$"):
            load_policy(tmp_path / "net.safetensors")


def test_any_changed_byte_of_the_header_gives_an_lstm_or_a_refusal(tmp_path):
    rng = np.random.default_rng(1)
    path = tmp_path / "net.safetensors"
    opened = 0
    for position in range(8 + int.from_bytes(CONTENT[:8], "little")):
        path.write_bytes(CONTENT[:position] + rng.bytes(1) + CONTENT[position + 1 :])
        with suppress(MacMemError):
            lstm = load_policy(path)
            assert all(map(np.array_equal, lstm.tensors.values(), LSTM.tensors.values()))
            opened += 1
    assert 0 < opened < 100


def last_feedback(observations):
    return observations[:, 1:2]


def traffic_type(observations):
    return observations[:, :1]


def earlier_feedback(observations):
    return observations[:, 3:4]


last_feedback.space = earlier_feedback.space = spaces.MultiDiscrete([4])


def test_an_lstm_that_reads_a_custom_observation_needs_that_function(tmp_path, brief_simulations):
    scenario = Scenario(n_users=3, observation=last_feedback)
    lstm = random_lstm(np.random.default_rng(2), scenario)
    path = tmp_path / "net.safetensors"
    save_lstm(lstm, path)
    assert lstm.tensors["gates.by_extra"].shape == (4, 128)
    assert evaluate(path, scenario, slots=2000) == evaluate(lstm, scenario, slots=2000)
    with pytest.raises(MacMemError, match="reads a custom observation"):
        load_policy(path)
    changed = scenario.replace(observation=earlier_feedback)
    with pytest.raises(MacMemError, match="has changed since training"):
        load_policy(path, changed)
    assert load_policy(path, changed, trust=True).name == "network"
    with pytest.raises(MacMemError, match="its space is not the one"):
        load_policy(path, scenario.replace(observation=traffic_type), trust=True)


@pytest.mark.parametrize("version", [1, 2])
def test_a_released_file_opens_whole(version, tmp_path):
    path = DATA / f"network-v{version}.safetensors"
    lstm = load_policy(path)
    save_lstm(lstm, tmp_path / "again.safetensors")
    stored = safetensors.numpy.load_file(path)
    again = safetensors.numpy.load_file(tmp_path / "again.safetensors")
    np.testing.assert_equal(again, stored)
    assert lstm.learned
    assert lstm.encoding.hops == (version == 2)


def test_an_lstm_that_reads_its_queue_is_shown_it(brief_simulations):
    scenario = Scenario(n_users=3, arrival_rate=0.2)
    lstm = random_lstm(np.random.default_rng(3), scenario.replace(observe_queue=True))
    blind = lstm.replace(tensors=lstm.tensors | {"gates.by_extra": np.zeros((2, 128))})
    assert evaluate(lstm, scenario, slots=2000) != evaluate(blind, scenario, slots=2000)


def test_an_lstm_is_learned_as_its_provenance_says():
    lstm = LSTM.replace(provenance={"learned": "yes"})
    assert lstm.learned is True
    lstm.learned = False
    assert lstm.replace(name="copy").learned is False
