"""Short seeded runs that reach the kernels. As a script, it prints their results as JSON."""

import json
from functools import partial

import gymnasium
import numpy as np

from macmem_agents.distilling.lessons import FRESH, Lessons, Teacher
from macmem_agents.distilling.student import Student
from macmem_agents.learner import pay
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
TAKEN = {"stay_free": 0.8, "stay_taken": 0.6}
SCENARIOS = {
    "plain": BUSY,
    "noisy": BUSY | NOISY | {"hears": 2, "message_length": {"table": [0.5, 0.5]}, "deadline": 2},
    "queued": BUSY | QUEUED | {"observe_queue": True, "observation": "features", "reward": "own"},
    "levels": BUSY | {"priorities": 2, "max_critical": 3, "critical_rate": 0.03},
    "bursts": BUSY | {"arrival_rate": 0.2, "burst_length": 3, "round_slots": 8, "counters": True},
    "alarm": BUSY | {"alarm_size": 2, "max_critical": 2, "reward": "own"},
    "two": BUSY | {"n_channels": 2},
    "five": BUSY | NOISY | {"n_users": 7, "n_channels": 5, "occupancy": TAKEN, "hears": 2},
    "crowd": BUSY | {"n_users": 130, "occupancy": {"trace": [0, 0, 0, 1]}, "sensing_error": 0.01},
}


def stepped(id, fields):
    env = gymnasium.make_vec(id, 2, **fields)
    rng = np.random.default_rng(0)
    seen = [env.reset(seed=0)[0]]
    shape = env.action_space.shape
    for _ in range(40 if fields["n_users"] < 100 else 4):
        channels = rng.integers(1, 1 + fields.get("n_channels", 1), shape)
        *parts, info = env.step(channels * (rng.random(shape) < 0.3))
        seen += [*parts, *(info[key] for key in info if key != "metrics")]
    return seen


def simulated(policy, fields, live):
    scenario = load_scenario(fields)
    slots = 40 if fields["n_users"] < 100 else 4
    simulator = SimulationPlan(
        load_policy(policy, scenario), scenario, EvaluationOptions(live=live)
    ).simulator(2)
    simulator.scramble(3)
    simulator.clear(slots)
    simulator.run(slots, *(() if live or scenario.priorities > 1 else (10, 10)))
    return [*simulator.totals().values(), simulator.records.users["last_success"]]


def exact(policy, fields):
    return [*evaluate(policy, fields).figures().values(), *gradients(policy, fields).values()]


def learned(fields):
    """A network plays, is paid, and gets its gradient."""
    scenario = load_scenario(fields)
    rng = np.random.default_rng(0)
    network = random_lstm(rng, scenario)
    simulator = LSTMSimulator(network, scenario, 1, rng)
    trace = simulator.record(12, network)
    paid = pay.pay(trace, pay.blank_accounts(scenario, 1), pay.Terms(2, 2, 1, 3))
    model = TrainableLSTM(network.reading, 32, network.reading.n_results, len(pay.HINTS))
    model.vector[:] = rng.normal(0, 0.2, len(model.vector))
    results = model.forward(trace.codes[:2], trace.extras[:2], paid.hints[:2], simulator.memory)
    chances = network.act(np.zeros((2, len(scenario.input_sizes)), int), network.initial_state(2))
    return [chances, *trace, *paid, *results, model.backward(*results)[::50]]


def distilled():
    teacher = Teacher(load_policy("adaptive"), [load_scenario(BUSY)], 0)
    rng = np.random.default_rng(0)
    symbols = np.r_[FRESH, rng.integers(8, size=100)].astype(np.int8)
    lessons = Lessons(
        symbols, symbols.astype(np.uint8) % 2, rng.random(101, "f4"), np.zeros((101, 0), "f4")
    )
    student = Student(rng.integers(4, size=(4, 8)), lessons, 2).reaimed()
    return [student.loss, student.protocol(teacher).next]


def factored():
    matrix = np.eye(3) - np.random.default_rng(0).random((3, 3)) / 4
    linear._factor_without_subtraction(matrix, matrix.sum(axis=1))
    return [matrix]


def bursts(slot, rng):
    return 2 * (rng.random(slot.time.shape) < 0.05)


def tour():
    rng = np.random.default_rng(0)
    stops = {
        "exact": partial(exact, "enhanced:q=0.3,r=0.4", {"n_users": 3}),
        "exact, noisy": partial(exact, "adaptive:q=0.3,r=0.4", {"n_users": 2} | NOISY),
        "closed forms": lambda: closed_forms(4, 0.1, 0.3, 0.4).figures().values(),
        "aloha-q": partial(simulated, "aloha-q", BUSY, True),
        "zero-collision": partial(simulated, "zero-collision", BUSY, True),
        "network": partial(learned, BUSY | {"reward": "own"}),
        "network, two": partial(learned, SCENARIOS["two"]),
        "distilled": distilled,
        "factored": factored,
        "custom": partial(
            stepped, "MacMem/Channel-v0", {"n_users": 4, "max_critical": 4, "traffic": bursts}
        ),
        "planned": partial(simulated, "enhanced-split:q=0.3,r=0.4", SCENARIOS["two"], True),
    }
    for name, fields in SCENARIOS.items():
        count = fields.get("n_channels", 1)
        policy = random_hopper(rng, count) if count == 2 else "aloha" if count > 2 else "splitting"
        stops[f"channel, {name}"] = partial(stepped, "MacMem/Channel-v0", fields)
        stops[f"node, {name}"] = partial(stepped, "MacMem/Node-v0", fields | {"others": policy})
        stops[f"live, {name}"] = partial(simulated, policy, fields, True)
        stops[f"probed, {name}"] = partial(simulated, policy, fields, False)
    return {
        name: np.hstack([np.ravel(part) for part in stop()]).astype(float).tolist()
        for name, stop in stops.items()
    }


if __name__ == "__main__":
    print(json.dumps(tour()))
