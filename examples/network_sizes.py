"""How three policies fare on the plain channel, from 3 to 50 users. It takes about ten minutes."""

import argparse

from matplotlib.figure import Figure

from macmem import Scenario, evaluate

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("picture", nargs="?", help="a file to draw into")
parser.add_argument("--users", type=int, nargs="+", default=range(3, 51), help="other sizes")
arguments = parser.parse_args()

POLICIES = {"lstm": "o-", "ppo-turns:users=10": "s--", "enhanced": "k:"}
PANELS = {  # the range of each; ppo-turns runs off three of them
    "live $C_{norm}$": (0.7, 0.92),
    "$D_{crit}$ (slots)": (0.45, 1.05),
    "access delay (rounds)": (0, 2),
    "Jain's index over ten rounds": (0.7, 1.01),
}


def measure(policy: str, n_users: int) -> tuple[float, ...]:
    """Events stir a network, so only quiet traffic shows whether a user is shut out."""
    scenario = Scenario(n_users=n_users)
    quiet = evaluate(policy, scenario, seed=77, threads=2)
    live = evaluate(policy, scenario, live=True, seed=77, threads=2)
    return live.c_norm, quiet.d_crit, quiet.access_delay / scenario.round_length, quiet.jain_long


figure = Figure(figsize=(9, 6), layout="constrained")
panels = figure.subplots(2, 2).ravel()
print("policy users live_c_norm d_crit rounds_of_access_delay jain_long")
for policy, style in POLICIES.items():
    rows = []
    for size in arguments.users:
        rows.append(measure(policy, size))
        print(policy, size, *(f"{value:.3f}" for value in rows[-1]), flush=True)
    for axes, label, values in zip(panels, PANELS, zip(*rows, strict=True), strict=True):
        axes.plot(arguments.users, values, style, markersize=3, label=policy)
        axes.set(xlabel="users", ylabel=label, ylim=PANELS[label])
panels[0].legend()
if arguments.picture:
    figure.savefig(arguments.picture, dpi=110)
