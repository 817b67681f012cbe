"""The environment ids that come with macmem. A released id never changes: add a `-v1`."""

from typing import Any

from macmem_env.scenarios.model import Scenario
from macmem_env.scenarios.registry import NAMESPACE, Variant, add_variant, register_id

NODE_ID = f"{NAMESPACE}/Node-v0"
TUPLE_ID = "MacMemTuple-v0"

_MANY = {"max_critical": 10_000, "critical_rate": 0.001}
_LEGACY = {"policy": "priority-aloha", "users": 2}
_TIMES = {"idle": 1, "success": 20, "collision": 20}
_PRIMARY = {"n_users": 1, "n_channels": 2, "occupancy": {"stay_free": 0.8, "stay_taken": 0.8}}
_BUILT_IN: dict[str, tuple[str, dict[str, Any]]] = {
    "Channel-v0": ("the paper's channel and its four observations", {}),
    "TwoCritical-v0": ("up to two critical users at once (Section VI.C)", {"max_critical": 2}),
    "PaperRounds-v0": ("100 normal slots, then a critical phase", {"round_slots": 100}),
    "Counters-v0": ("inputs also count slots since the user's last success", {"counters": True}),
    "AckOnly-v0": ("a user who waits hears nothing", {"feedback": "ack"}),
    "FullFeedback-v0": ("everyone hears idle, success or collision", {"feedback": "full"}),
    "PacketLoss-v0": ("5% of packets are lost", {"packet_loss": 0.05}),
    "LostAck-v0": ("5% of acknowledgements are lost", {"ack_loss": 0.05}),
    "SensingError-v0": ("users who wait mishear 2% of slots", {"sensing_error": 0.02}),
    "Capture-v0": ("one packet survives 20% of collisions", {"capture": 0.2}),
    "Unsaturated-v0": ("packets arrive at random into finite queues", {"arrival_rate": 0.05}),
    "ManyCritical-v0": ("any user can turn critical at any time", _MANY),
    "Deadline-v0": ("critical messages are due within 20 slots", {"deadline": 20}),
    "Churn-v0": ("users leave and join", {"leave_rate": 0.001, "join_rate": 0.004}),
    "Mixed-v0": ("two of the users run priority-aloha", {"groups": [_LEGACY]}),
    "Timed-v0": ("a success or collision lasts as long as 20 idle slots", {"durations": _TIMES}),
    "Alarm-v0": ("one event makes three users critical at once", {"alarm_size": 3}),
    "Priorities-v0": ("two levels of critical traffic", {"priorities": 2}),
    "Hidden-v0": ("two clusters that cannot hear each other", {"hears": 2}),
    "MultiChannel-v0": ("two channels, of which a user hears one at a time", {"n_channels": 2}),
    "PrimaryUsers-v0": ("one user, on two channels that others take at times", _PRIMARY),
}


def register_built_in() -> None:
    for name, (description, fields) in _BUILT_IN.items():
        add_variant(Variant(f"{NAMESPACE}/{name}", Scenario(**fields), description))
    register_id(
        NODE_ID,
        entry_point="macmem_env.envs.single:NodeEnv",
        vector_entry_point="macmem_env.envs.vector:NodeVectorEnv",
    )
    # Its rewards are a list, which Gymnasium's checker warns of. For the same reason it stands
    # outside the namespace, all of whose ids serve any library.
    register_id(TUPLE_ID, entry_point="macmem_env.envs.tuples:TupleEnv", disable_env_checker=True)
