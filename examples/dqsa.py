"""The setting of Naparstek and Cohen's DQSA: users share channels, and hear only their own
acknowledgements. One LSTM learns for all of them, in a minute or two."""

from macmem import Scenario, evaluate, learn

scenario = Scenario(n_users=4, n_channels=2, feedback="ack", critical_rate=0)
learned = learn(scenario, steps=20_000_000, progress=True).policy

print("policy   c_norm  sum_rate  jain_long")
for name in ("learned", "aloha", "tdma"):
    metrics = evaluate(learned if name == "learned" else name, scenario, seed=77)
    print(f"{name:8} {metrics.c_norm:6.3f} {metrics.sum_rate:9.3f} {metrics.jain_long:10.3f}")
