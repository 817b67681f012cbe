"""Short seeded runs that reach the kernels. As a script, it prints their results as JSON."""

import json
from functools import partial

import gymnasium
import numpy as np

from macmem_agents.distilling.student import Student
from macmem_agents.distilling.teacher import RESET, Demonstrations, Teacher
from macmem_agents.learner import shaping
from macmem_baselines import closed_forms
from macmem_env import evaluate, gradients, load_policy, load_scenario
from macmem_env.exact import linear
from macmem_env.policies.lstm.trainable import TrainableLSTM
from macmem_env.simulation.lstm import LSTMSimulator
from macmem_env.simulation.options import EvaluationOptions
from macmem_env.simulation.plan import SimulationPlan
from support import random_hopper, random_lstm

BUSY = {"n_users": 4, "critical_rate": 0.1, "message_length": 3, "episode_length": 25}
NOISY = {"packet_loss": 0.1, "ack_loss": 0.1, "sensing_error": 0.1, "capture": 0.4}
QUEUED = {"arrival_rate": 0.2, "packet_deadline": 5, "leave_rate": 0.05, "join_rate": 0.2}
OCCUPANCY = {"stay_free": 0.8, "stay_taken": 0.6}
SCENARIOS = {
    "plain": BUSY,
    "noisy": BUSY | NOISY | {"hears": 2, "message_length": {"table": [0.5, 0.5]}, "deadline": 2},
    "queued": BUSY | QUEUED | {"observe_queue": True, "observation": "features", "reward": "own"},
    "levels": BUSY | {"priorities": 2, "max_critical": 3, "critical_rate": 0.03},
    "bursts": BUSY | {"arrival_rate": 0.2, "burst_length": 3, "round_slots": 8, "counters": True},
    "alarm": BUSY | {"alarm_size": 2, "max_critical": 2, "reward": "own"},
    "timed": BUSY | {"durations": {"idle": 1, "success": 20, "collision": 10}},
    "ring": BUSY | NOISY | QUEUED | {"conflicts": "ring", "hears": "line", "reward": "own"},
    "two": BUSY | {"n_channels": 2},
    "five": BUSY | NOISY | {"n_users": 7, "n_channels": 5, "occupancy": OCCUPANCY, "hears": 2},
    "crowd": BUSY | {"n_users": 130, "occupancy": {"trace": [0, 0, 0, 1]}, "sensing_error": 0.01},
}


def n_slots(fields):
    """A crowd gets few slots, since plain Python is slow."""
    return 40 if fields["n_users"] < 100 else 4


def stepped(env_id, fields):
    """All that an environment returns for random actions."""
    env = gymnasium.make_vec(env_id, num_envs=2, **fields)
    rng = np.random.default_rng(0)
    observations, _ = env.reset(seed=0)
    results = [observations]
    shape = env.action_space.shape

    for _ in range(n_slots(fields)):
        channels = rng.integers(1, 1 + fields.get("n_channels", 1), shape)
        actions = np.where(rng.random(shape) < 0.3, channels, 0)
        *transition, info = env.step(actions)
        results += transition
        results += [info[key] for key in info if key != "metrics"]
    return results


def simulated(policy, fields, *, live):
    """The tallies of a simulation, with critical events that arrive live or are probed."""
    scenario = load_scenario(fields)
    slots = n_slots(fields)
    plan = SimulationPlan(load_policy(policy, scenario), scenario, EvaluationOptions(live=live))
    simulator = plan.simulator(2)
    simulator.scramble(3)
    simulator.clear(slots)

    if live or scenario.priorities > 1:
        simulator.run(slots)
    else:
        probe_spacing = 10
        patience = 10
        simulator.run(slots, probe_spacing, patience)
    return [*simulator.totals().values(), simulator.records.users["last_success"]]


def exact(policy, fields):
    return [*evaluate(policy, fields).figures().values(), *gradients(policy, fields).values()]


def learned(fields):
    """An LSTM's rollout, its shaped rewards, and a gradient."""
    scenario = load_scenario(fields)
    rng = np.random.default_rng(0)
    lstm = random_lstm(rng, scenario)
    simulator = LSTMSimulator(lstm, scenario, n_networks=1, rng=rng)
    rollout = simulator.record(slots=12, lstm=lstm)

    shaped = shaping.shape_rewards(
        rollout,
        shaping.initial_user_stats(scenario, 1),
        shaping.ShapingParams(2, 2, 1, 3),
        scenario.n_channels,
    )
    _, critic_inputs, *_ = shaped

    model = TrainableLSTM(
        lstm.encoding,
        units=32,
        n_actor_outputs=lstm.encoding.n_logits,
        n_critic_inputs=critic_inputs.shape[-1],
    )
    model.vector[:] = rng.normal(0, 0.2, len(model.vector))
    outputs = model.forward(
        rollout.codes[:2], rollout.extras[:2], critic_inputs[:2], simulator.memory
    )
    gradient = model.backward(outputs.actor, outputs.critic)

    observations = np.zeros((2, len(scenario.input_sizes)), int)
    probabilities = lstm.act(observations, lstm.initial_state(2))
    return [probabilities, *rollout, *shaped, *outputs, gradient[::50]]


def distilled():
    """The loss and the transitions of a student that has been fitted to random data."""
    teacher = Teacher(load_policy("adaptive"), [load_scenario(BUSY)], seed=0)
    rng = np.random.default_rng(0)
    symbols = np.r_[RESET, rng.integers(8, size=100)].astype(np.int8)
    types = symbols.astype(np.uint8) % 2
    probabilities = rng.random(101, np.float32)
    no_hops = np.zeros((101, 0), np.float32)
    dataset = Demonstrations(symbols, types, probabilities, no_hops)

    student = Student(rng.integers(4, size=(4, 8)), dataset, n_types=2).redirected()
    return [student.loss, student.protocol(teacher).next]


def factored():
    matrix = np.eye(3) - np.random.default_rng(0).random((3, 3)) / 4
    linear._factor_without_subtraction(matrix, matrix.sum(axis=1))
    return [matrix]


def bursts(slot, rng):
    return np.where(rng.random(slot.time.shape) < 0.05, 2, 0)


def policy_for(n_channels, rng):
    if n_channels == 1:
        return "splitting"
    if n_channels == 2:
        return random_hopper(rng, n_channels)
    return "aloha"


def tour():
    """The numbers of every run, by its name."""
    rng = np.random.default_rng(0)
    runs = {
        "exact": partial(exact, "enhanced:q=0.3,r=0.4", {"n_users": 3}),
        "exact, noisy": partial(exact, "adaptive:q=0.3,r=0.4", {"n_users": 2} | NOISY),
        "closed forms": lambda: closed_forms(4, 0.1, 0.3, 0.4).figures().values(),
        "aloha-q": partial(simulated, "aloha-q", BUSY, live=True),
        "zero-collision": partial(simulated, "zero-collision", BUSY, live=True),
        "edca": partial(simulated, "edca:txop=2,ack_timeout=2", BUSY | QUEUED, live=True),
        "scheduler": partial(simulated, "scheduler", BUSY | QUEUED, live=True),
        "lstm": partial(learned, BUSY | {"reward": "own"}),
        "lstm, two": partial(learned, SCENARIOS["two"]),
        "distilled": distilled,
        "factored": factored,
        "custom": partial(
            stepped, "MacMem/Channel-v0", {"n_users": 4, "max_critical": 4, "traffic": bursts}
        ),
        "model": partial(stepped, "MacMem/Battery-v0", BUSY),
        "several packets": partial(stepped, "MacMem/MultiPacket-v0", BUSY),
        "max weight": partial(simulated, "scheduler", SCENARIOS["ring"], live=True),
        "planned": partial(simulated, "enhanced-split:q=0.3,r=0.4", SCENARIOS["two"], live=True),
    }
    for name, fields in SCENARIOS.items():
        policy = policy_for(fields.get("n_channels", 1), rng)
        runs[f"channel, {name}"] = partial(stepped, "MacMem/Channel-v0", fields)
        runs[f"node, {name}"] = partial(stepped, "MacMem/Node-v0", fields | {"others": policy})
        runs[f"live, {name}"] = partial(simulated, policy, fields, live=True)
        runs[f"probed, {name}"] = partial(simulated, policy, fields, live=False)

    numbers = {}
    for name, run in runs.items():
        arrays = [np.ravel(result) for result in run()]
        numbers[name] = np.hstack(arrays).astype(float).tolist()
    return numbers


if __name__ == "__main__":
    print(json.dumps(tour()))
