"""PPO in plain torch, on the batched view: train, tabulate and rank."""

import gymnasium
import torch
from torch import nn

from macmem import Scenario, compare, tabulate

NETWORKS = 64
SLOTS = 32
UPDATES = 120
GAMMA = 0.9
LAMBDA = 0.8
scenario = Scenario(observation="features", reward="own")
torch.manual_seed(0)
torch.set_num_threads(1)

env = gymnasium.make_vec("MacMem/Channel-v0", NETWORKS, scenario=scenario)
OBSERVATION = (
    NETWORKS * scenario.n_users
)  # all users share the policy, so each is a row of the batch
rows = torch.tensor(env.reset(seed=0)[0]).reshape(OBSERVATION, -1)
actor, critic = (
    nn.Sequential(nn.Linear(rows.shape[1], 64), nn.Tanh(), nn.Linear(64, 1), nn.Flatten(0))
    for _ in range(2)
)
optimiser = torch.optim.Adam([*actor.parameters(), *critic.parameters()])

for update in range(UPDATES):
    optimiser.param_groups[0]["lr"] = 0.005 * (1 - update / UPDATES)
    seen = []
    done = []
    rewards = []
    ends = []
    with torch.no_grad():
        for _ in range(SLOTS):
            action = torch.bernoulli(actor(rows).sigmoid())
            after, _, _, ended, info = env.step(action.reshape(NETWORKS, -1).numpy())
            seen.append(rows)
            done.append(action)
            rewards.append(torch.tensor(info["rewards"], dtype=torch.float32).ravel())
            ends.append(torch.tensor(ended).repeat_interleave(scenario.n_users))
            rows = torch.tensor(after).reshape(OBSERVATION, -1)
        values = [critic(inputs) for inputs in (*seen, rows)]
        gains = [torch.zeros(OBSERVATION)]
        for t in reversed(range(SLOTS)):
            surprise = rewards[t] + GAMMA * values[t + 1] - values[t]
            gains.insert(0, surprise + GAMMA * LAMBDA * gains[0] * ~ends[t])
        inputs = torch.cat(seen)
        actions = torch.cat(done)
        advantages = torch.cat(gains[:-1])
        targets = advantages + torch.cat(values[:-1])
        advantages = (advantages - advantages.mean()) / advantages.std()
        before = torch.distributions.Bernoulli(logits=actor(inputs)).log_prob(actions)
    for _ in range(2):
        for i in torch.randperm(len(inputs)).split(2048):
            now = torch.distributions.Bernoulli(logits=actor(inputs[i])).log_prob(actions[i])
            ratio = (now - before[i]).exp()
            gain = torch.min(ratio * advantages[i], ratio.clamp(0.8, 1.2) * advantages[i])
            loss = (critic(inputs[i]) - targets[i]).square().mean() / 2 - gain.mean()
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()

protocol = tabulate(lambda rows: actor(rows).sigmoid(), scenario, name="torch-ppo", learned=True)
print(compare([protocol, "aloha"], baselines=False))
