"""The environment ids that come with macmem.

A default that turns out wrong is mended under the same id, and the changelog says so. A `-v1` would
make Gymnasium warn on each use of the `-v0`, where the wrong default would live on.
"""

from functools import partial
from typing import Any

import gymnasium

from macmem_env.scenarios.battery import Battery
from macmem_env.scenarios.links import Links
from macmem_env.scenarios.model import Scenario
from macmem_env.scenarios.multi_packet import MultiPacket
from macmem_env.scenarios.variant_registry import NAMESPACE, Variant, add_variant

NODE_ID = f"{NAMESPACE}/Node-v0"
TUPLE_ID = "MacMemTuple-v0"


def register_built_in() -> None:
    add = partial(_add, "The paper's model")
    add("Channel-v0", "the paper's channel and its four observations")
    add("TwoCritical-v0", "up to two critical users at once (Section VI.C)", max_critical=2)
    add("PaperRounds-v0", "100 normal slots, then a critical phase", round_slots=100)

    add = partial(_add, "Feedback and noise")
    add("Counters-v0", "users also count the slots since their last success", counters=True)
    add("AckOnly-v0", "a user who waits hears nothing", feedback="ack")
    add("FullFeedback-v0", "everyone hears idle, success or collision", feedback="full")
    add("PacketLoss-v0", "5% of packets are lost", packet_loss=0.05)
    add("LostAck-v0", "5% of acknowledgements are lost", ack_loss=0.05)
    add("SensingError-v0", "users who wait mishear 2% of slots", sensing_error=0.02)
    add("Capture-v0", "one packet survives 20% of collisions", capture=0.2)
    add("Hidden-v0", "two clusters that cannot hear each other", hears=2)

    add = partial(_add, "Traffic and users")
    add("Unsaturated-v0", "packets arrive at random into finite queues", arrival_rate=0.05)
    add(
        "ManyCritical-v0",
        "any user can turn critical at any time",
        max_critical=10_000,
        critical_rate=0.001,
    )
    add("Alarm-v0", "one event makes three users critical at once", alarm_size=3)
    add("Priorities-v0", "two levels of critical traffic", priorities=2)
    add("Deadline-v0", "critical messages are due within 20 slots", deadline=20)
    add("Churn-v0", "users leave and join", leave_rate=0.001, join_rate=0.004)
    add(
        "Mixed-v0",
        "two of the users run priority-aloha",
        groups=[{"policy": "priority-aloha", "users": 2}],
    )
    add("Battery-v0", "a transmission takes charge, which users harvest", dynamics=Battery())

    add = partial(_add, "Slots that differ in length")
    add(
        "Timed-v0",
        "a success or collision lasts as long as 20 idle slots",
        durations={"idle": 1, "success": 20, "collision": 20},
    )
    add(
        "WiFi-v0",
        "the timing of 802.11a at 6 Mb/s, in microseconds",
        durations={"idle": 9, "success": 2170, "collision": 2170},
    )

    add = partial(_add, "Several channels, or several packets at once")
    add("MultiChannel-v0", "two channels, of which a user hears one at a time", n_channels=2)
    add(
        "PrimaryUsers-v0",
        "one user, on two channels that others take at times",
        n_users=1,
        n_channels=2,
        occupancy={"stay_free": 0.8, "stay_taken": 0.8},
    )
    add("Ring-v0", "links in a ring, each in conflict with two neighbours", conflicts="ring")
    add("MultiPacket-v0", "the receiver decodes up to two packets at once", dynamics=MultiPacket())
    add("Links-v0", "links in a row, with path loss, fading and SINR", dynamics=Links())

    gymnasium.register(
        NODE_ID,
        entry_point="macmem_env.envs.single:NodeEnv",
        vector_entry_point="macmem_env.envs.vector:NodeVectorEnv",
    )
    # Its rewards are a list, which Gymnasium's checker warns of. For the same reason it stands
    # outside the namespace, all of whose ids serve any library.
    gymnasium.register(
        TUPLE_ID, entry_point="macmem_env.envs.tuples:TupleEnv", disable_env_checker=True
    )


def _add(group: str, name: str, description: str, **fields: Any) -> None:
    add_variant(Variant(f"{NAMESPACE}/{name}", Scenario(**fields), description, group))
