"""Users' own components, variants and policies."""

import json

import gymnasium
import numpy as np
import pytest

import macmem_env
from macmem_bench.sweep.plan import plan
from macmem_env import MacMemError, Scenario, check_variant, evaluate, load_policy, plugins
from support import DATA, near, python


def half_lost(slot, rng):
    alone = slot.transmitting & (slot.transmitting.sum(axis=1, keepdims=True) == 1)
    return alone & (rng.random(alone.shape) < 0.5)


def test_a_custom_channel_changes_the_figures_and_is_never_solved_exactly():
    found = evaluate("priority-aloha", Scenario(n_users=2, channel=half_lost), slots=200_000)
    assert "channel" in found.note and near(found, "c_norm", 0.25) and near(found, "d_crit", 30)


def test_custom_traffic_replaces_the_built_in_events():
    def every_fifty(slot, rng):
        return 3 * ((slot.time % 50 == 0) & (np.arange(2) == 0))

    found = evaluate("priority-aloha", Scenario(n_users=2, traffic=every_fifty), slots=200_000)
    assert near(found, "d_crit", 3)


def test_custom_feedback_observation_and_reward_reach_the_agents():
    env = macmem_env.parallel_env(
        n_users=2,
        critical_rate=0,
        feedback=lambda slot, rng: np.where(slot.transmitting, slot.heard, macmem_env.IDLE),
        observation=lambda rows: rows[:, 1:2] / 2,
        reward=lambda slot, rng: 3.0 * slot.delivered - 1,
    )
    env.reset(seed=0)
    observations, rewards, *_ = env.step({"user_0": 1, "user_1": 0})
    assert [row.tolist() for row in observations.values()] == [[1.0], [0.0]]
    assert rewards == {"user_0": 2, "user_1": -1}


def test_a_baseline_still_reads_its_window_under_a_custom_observation():
    scenario = Scenario(observation=lambda rows: rows[:, :1], packet_loss=1e-9)
    assert near(evaluate("enhanced", scenario, slots=200_000), "c_norm", 0.8038)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"channel": lambda slot, rng: ~slot.transmitting}, "nobody sent"),
        ({"channel": lambda slot, rng: slot.transmitting}, "at most one packet"),
        ({"feedback": lambda slot, rng: slot.heard + 7}, "from 0 to 3"),
        ({"traffic": lambda slot, rng: np.zeros(3)}, "traffic: expected shape"),
        ({"reward": lambda slot, rng: slot.wait * np.nan}, "finite"),
        ({"reward": lambda slot, rng: np.random.default_rng().random(len(slot.wait))}, "fails in"),
    ],
)
def test_the_public_check_names_a_variants_fault(fields, message):
    with pytest.raises(MacMemError, match=message):
        check_variant(Scenario(**fields))


def test_a_registered_variant_and_policy_work_everywhere(private_registry, macmem):
    id = macmem_env.register_variant("Lossy-v0", n_users=3, channel=half_lost)
    macmem_env.register_policy("steady", lambda scenario, p=0.2: lambda rows: p)
    check_variant(id)
    assert gymnasium.make_vec(id, 2).action_space.shape == (2, 3)
    assert gymnasium.make("MacMem/Node-v0", scenario=id, others="steady").reset()[0].shape == (5,)
    found = macmem("evaluate", "steady:p=0.5", "--scenario", id, "--slots", 50_000, "--json").json
    assert found["c_norm"] == pytest.approx(3 / 16, abs=0.01)
    assert "steady" in macmem("list").out and id in macmem("list").out
    with pytest.raises(MacMemError, match="already registered"):
        macmem_env.register_variant("Lossy-v0", n_users=4)
    with pytest.raises(MacMemError, match="already registered"):
        macmem_env.register_policy("enhanced", lambda scenario: load_policy("aloha"))


NEW_NAMES = ["lstm", "distilled", "safe-specialist", "healing-queue", "elastic-frame"]
NEW_NAMES += ["enhanced-split", "planned-splitting", "myopic"]


def test_every_name_that_a_released_program_may_own_gives_way():
    released = json.loads((DATA / "policy-names-v2.json").read_text("utf-8"))
    firm = {name for name, entry in plugins.policies().items() if not entry.gives_way}
    assert firm == set(released)


@pytest.mark.parametrize("first", ["", "macmem_env.load_policy('aloha')"])
def test_a_program_keeps_its_own_policy_under_a_name_that_came_later(first):
    code = f"""
import macmem_env
{first}
for name in {NEW_NAMES}:
    macmem_env.register_policy(name, lambda scenario: "aloha:p=0.25")
print(*(macmem_env.load_policy(name).transmit.max() for name in [*{NEW_NAMES}, "generalist"]))
"""
    assert python("-W", "error", "-c", code).split() == ["0.25"] * len(NEW_NAMES) + ["1.0"]


def test_a_folder_keeps_its_meaning_under_a_name_that_came_later(macmem, tmp_path):
    name, shipped = "healing-queue", len(load_policy("healing-queue").states)
    (folder := tmp_path / name).mkdir()
    assert "no protocol.json" in (error := macmem("show", name).err) and f"'{name}:'" in error
    macmem_env.save_protocol(load_policy("aloha:p=0.25"), folder / "protocol.json")
    assert load_policy(name).transmit.max() == 0.25
    assert len(load_policy(f"{name}:").states) == shipped
    (tmp_path / "mixed.toml").write_text(f'groups = [{{ policy = "{name}", users = 2 }}]')
    with pytest.raises(MacMemError, match="hides the policy"):  # a folder may hold a pickle
        macmem_env.load_scenario("mixed.toml")
    (tmp_path / "elsewhere").mkdir()
    for file, states in (("sweep.toml", 1), ("elsewhere/sweep.toml", shipped)):
        (tmp_path / file).write_text(f'policies = "{name}"')
        assert [len(job.policy.states) for job in plan(tmp_path / file)] == [states]


def test_another_package_registers_through_an_entry_point(tmp_path):
    (tmp_path / "guest.py").write_text(
        "import macmem_env\n"
        "macmem_env.register_variant('Guest/Small-v0', n_users=2)\n"
        "macmem_env.register_policy('guest', lambda scenario: 'aloha:p=0.25')\n"
    )
    record = tmp_path / "guest-1.0.dist-info"
    record.mkdir()
    (record / "METADATA").write_text("Metadata-Version: 2.1\nName: guest\nVersion: 1.0\n")
    (record / "entry_points.txt").write_text("[macmem.plugins]\nguest = guest\n")
    code = (
        "import gymnasium; print(gymnasium.make('macmem_env:Guest/Small-v0').action_space)\n"
        "import macmem_env; print(round(macmem_env.evaluate('guest', 'Guest/Small-v0').c_norm, 6))"
    )
    assert python("-c", code, PYTHONPATH=tmp_path).split() == ["MultiBinary(2)", "0.375"]


def everyone(slot, rng):
    return 2 * np.broadcast_to(slot.time % 10 == 0, slot.time.shape)


@pytest.mark.parametrize("places", [1, 3])
def test_custom_traffic_keeps_to_max_critical_and_favours_nobody(places):
    env = gymnasium.make_vec(
        "MacMem/Channel-v0", 4000, n_users=4, traffic=everyone, max_critical=places
    )
    env.reset(seed=0)
    with pytest.warns(RuntimeWarning, match="raise max_critical"):
        types = env.step(np.zeros((4000, 4)))[0][:, ::5]
    assert (types.sum(axis=1) == places).all()
    assert types.mean(axis=0) == pytest.approx([places / 4] * 4, abs=0.03)


def test_custom_traffic_makes_every_level():
    def by_user(slot, rng):
        return 2 * (slot.time % 60 == 0), 0, np.broadcast_to([1, 2, 3], slot.time.shape)

    scenario = Scenario(n_users=3, priorities=3, traffic=by_user)
    found = evaluate("scheduler", scenario, slots=60_000)
    assert [found[f"d_crit_{level}"] for level in (1, 2, 3)] == pytest.approx([0, 2, 4], abs=0.1)
    with pytest.raises(MacMemError, match="level must be from 1 to priorities, 2"):
        evaluate("scheduler", scenario.replace(priorities=2), slots=1000)
