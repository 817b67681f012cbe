"""TorchRL's PPO on the PettingZoo view: train, tabulate and rank."""

import torch
from tensordict.nn import TensorDictModule
from torch import nn
from torchrl.envs import PettingZooWrapper
from torchrl.modules import ProbabilisticActor
from torchrl.objectives import ClipPPOLoss, ValueEstimators

from macmem import Scenario, compare, parallel_env, tabulate

scenario = Scenario(n_users=3, observation="features", reward="own")
torch.manual_seed(0)
torch.set_num_threads(1)
env = PettingZooWrapper(parallel_env(scenario, info="flat"), categorical_actions=True, seed=0)
OBSERVATION, ACTION, LOGITS, VALUE = (
    ("user", key) for key in ("observation", "action", "logits", "value")
)
width = env.observation_spec[OBSERVATION].shape[-1]
network, values = (nn.Sequential(nn.Linear(width, 64), nn.Tanh(), nn.Linear(64, n)) for n in (2, 1))
actor = ProbabilisticActor(
    TensorDictModule(network, [OBSERVATION], [LOGITS]),
    in_keys=[LOGITS],
    out_keys=[ACTION],
    distribution_class=torch.distributions.Categorical,
    return_log_prob=True,
    default_interaction_type="random",
)
loss = ClipPPOLoss(actor, TensorDictModule(values, [OBSERVATION], [VALUE]), entropy_bonus=False)
ends = {key: ("user", key) for key in ("reward", "done", "terminated")}
loss.set_keys(action=ACTION, value=VALUE, **ends)
loss.make_value_estimator(ValueEstimators.GAE, gamma=0.9, lmbda=0.8)
optimiser = torch.optim.Adam(loss.parameters(), 0.01)

for _ in range(22):
    with torch.no_grad():
        episode = loss.value_estimator(env.rollout(scenario.episode_length, actor))
    for _ in range(4):
        for part in torch.randperm(len(episode)).split(500):
            terms = loss(episode[part])
            optimiser.zero_grad()
            (terms["loss_objective"] + terms["loss_critic"]).backward()
            optimiser.step()

protocol = tabulate(
    lambda rows: network(rows).softmax(1), scenario, name="torchrl-ppo", learned=True
)
print(compare([protocol, "aloha"], {"n_users": 3}, baselines=False))
