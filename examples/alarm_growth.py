"""How the critical delay grows with the size of an alarm: `python alarm_growth.py [PICTURE]`."""

import sys

from matplotlib.figure import Figure

from macmem import evaluate

SIZES = range(1, 11)
figure = Figure(figsize=(6, 3.6), layout="constrained")
axes = figure.subplots()
for policy, style in (
    ("splitting", "o-"),
    ("specialist:variant=Alarm", "s--"),
    ("scheduler", "k:"),
):
    delays = [evaluate(policy, {"alarm_size": size}, slots=500_000).d_crit for size in SIZES]
    print(policy, *(f"{delay:.1f}" for delay in delays))
    axes.plot(SIZES, delays, style, label=policy)
axes.set(xlabel="users in one alarm, of 10", ylabel="$D_{crit}$ (slots)", xticks=SIZES)
axes.legend()
if sys.argv[1:]:
    figure.savefig(sys.argv[1], dpi=110)
