"""Timelines as text, as pictures and as videos."""

import gymnasium
import numpy as np
import pytest

import macmem_env
from macmem_env.render.cells import FAILED, NOT_PLAYED, SUCCEEDED, TAKEN
from macmem_env.render.picture import _tile


def critical_in_slot_three(slot, rng):
    return 2 * ((slot.time == 2) & (np.arange(2) == 1))


def test_the_text_shows_what_happened():
    env = gymnasium.make(
        "MacMem/Channel-v0", n_users=2, render_mode="ansi", traffic=critical_in_slot_three
    )
    env.reset(seed=0)
    for action in ([0, 0], [1, 0], [1, 1], [1, 0], [1, 1], [0, 1], [0, 1], [0, 1]):
        env.step(action)
    assert env.render().splitlines()[1:4] == [
        "user 0   .#x#x...",
        "user 1   ..x!XCC#",
        "channel  .#xCXCC#",
    ]


def test_cells_differ_without_colour():
    tiles = [_tile(cell) for cell in (*range(NOT_PLAYED + 1), TAKEN)]
    tiles += [_tile(cell, channel) for cell in (SUCCEEDED, FAILED) for channel in range(1, 65)]
    dark = np.mean(tiles, axis=3) < 170
    assert len({tile.tobytes() for tile in dark}) == len(dark)


@pytest.mark.parametrize("mode", ["ansi", "rgb_array", "human"])
def test_every_environment_renders(mode, capsys):
    from macmem_agents import make_vec_env

    envs = [
        make(f"MacMem/{name}-v0", render_mode=mode)
        for name in ("Channel", "Node")
        for make in (gymnasium.make, gymnasium.make_vec)
    ]
    for env in [
        *envs,
        macmem_env.parallel_env(render_mode=mode),
        make_vec_env(2, render_mode=mode),
    ]:
        env.reset()
        frame = env.render()
        frame = frame[0] if isinstance(frame, tuple) else frame
        if mode == "rgb_array":
            assert frame.dtype == np.uint8 and frame.shape[2] == 3 and frame.std() > 0
        else:
            assert "user 9" in (frame or capsys.readouterr().out)


@pytest.mark.skipif(not hasattr(gymnasium.wrappers.vector, "RecordVideo"), reason="older Gymnasium")
def test_video_recorders_work(tmp_path):
    from moviepy import VideoFileClip
    from stable_baselines3.common.vec_env import VecVideoRecorder

    from macmem_agents import make_vec_env

    options = {"render_mode": "rgb_array", "episode_length": 20}
    single = gymnasium.wrappers.RecordVideo(
        gymnasium.make("MacMem/Channel-v0", **options), tmp_path / "a"
    )
    batch = gymnasium.wrappers.vector.RecordVideo(
        gymnasium.make_vec("MacMem/Node-v0", 2, **options), tmp_path / "b"
    )
    shared = VecVideoRecorder(
        make_vec_env(2, **options), str(tmp_path / "c"), lambda step: step == 0, 20
    )
    for env, shape in ((single, 10), (batch, 2), (shared, 20)):
        env.reset()
        for _ in range(20):
            env.step(np.eye(1, shape, dtype=int)[0])
        env.close()
    for folder in "abc":
        with VideoFileClip(min((tmp_path / folder).glob("*.mp4"))) as clip:
            assert clip.duration >= 1.9 and (clip.get_frame(0) != clip.get_frame(1.5)).any()
