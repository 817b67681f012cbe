"""The report's picture of a conflict graph, with each user's share under some of the policies."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.sparse.csgraph import laplacian, shortest_path
from scipy.spatial.distance import cdist

from macmem_bench.display.plotting import Axes, Figure, LineCollection
from macmem_bench.ranking.plot_labels import plot_label
from macmem_bench.ranking.rows import RankingRow
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import Array

_MAX_PANELS = 6
_MAX_COLUMNS = 3
_MIN_PANELS = 3  # the best baselines fill up to so many
_MAX_LABELLED_USERS = 25
_MAX_DRAWN_EDGES = 5000  # more would only fill the picture
_LAYOUT_STEPS = 100


def draw_graphs(figure: Figure, rows: Sequence[RankingRow], scenario: Scenario) -> None:
    """A panel for the reference, for the user's policies, and for the best of the others."""
    assert scenario.conflict_graph is not None
    matrix = scenario.conflict_graph.matrix
    positions = _layout(matrix)

    shown = [row for row in rows if row.is_reference]
    shown += [row for row in rows if row.requested and not row.is_reference]
    others = [row for row in rows if not (row.requested or row.is_reference)]
    shown = (shown + others)[: min(max(len(shown), _MIN_PANELS), _MAX_PANELS)]

    n_columns = min(len(shown), _MAX_COLUMNS)
    n_lines = math.ceil(len(shown) / n_columns)
    figure.set_size_inches(1 + 3.2 * n_columns, 3.3 * n_lines)
    for number, row in enumerate(shown, start=1):
        axes = figure.add_subplot(n_lines, n_columns, number)
        _draw_panel(axes, matrix, positions, np.array(row.metrics.shares) * scenario.max_sum_rate)
        name = plot_label(row, note_centralised=True)
        axes.set_title(f"{name}\nsum_rate {row.metrics.sum_rate:.2f}", size=10, parse_math=False)

    label = "fraction of normal slots with a success"
    figure.colorbar(figure.axes[0].collections[-1], ax=figure.axes, label=label, shrink=0.85)


def _draw_panel(axes: Axes, matrix: Array, positions: Array, shares: Array) -> None:
    edges = np.argwhere(np.triu(matrix))
    if len(edges) <= _MAX_DRAWN_EDGES:
        axes.add_collection(LineCollection(list(positions[edges]), colors="#999999", lw=0.8))

    n_users = len(shares)
    area = min(7000 / n_users, 560)
    x, y = positions.T
    axes.scatter(
        x, y, s=area, c=shares, cmap="Blues", vmin=0, vmax=1, ec="#444444", lw=0.5, zorder=3
    )
    if n_users <= _MAX_LABELLED_USERS:
        for user, share in enumerate(shares):
            axes.text(
                x[user],
                y[user],
                f"#{user}\n{share:.2f}",
                size=math.sqrt(area) / 3.2,
                color="white" if share > 0.6 else "black",
                ha="center",
                va="center",
            )

    axes.set(xlim=(-1.2, 1.2), ylim=(-1.2, 1.2), aspect="equal")
    axes.set_axis_off()


def _layout(matrix: Array) -> Array:
    """(users, 2): places from -1 to 1, whose distances follow the hops between the users.

    Classical scaling gives a start, and stress majorisation (SMACOF) improves on it. Near pairs
    weigh most, so that neighbours do not cover each other.
    """
    n_users = len(matrix)
    hops = shortest_path(matrix, unweighted=True)
    is_connected = np.isfinite(hops)
    hops[~is_connected] = hops[is_connected].max() / 2 + 1  # separate parts stand close by

    centring = np.eye(n_users) - 1 / n_users
    values, vectors = np.linalg.eigh(-centring @ hops**2 @ centring / 2)
    positions = (vectors * np.sqrt(values.clip(0)))[:, :-3:-1]
    angles = np.linspace(0, 2 * np.pi, n_users, endpoint=False)
    positions = positions + np.column_stack([np.cos(angles), np.sin(angles)]) / 10  # parts ties

    weights = (hops > 0) / np.maximum(hops, 1) ** 2
    inverse_laplacian = np.linalg.pinv(laplacian(weights), hermitian=True)
    for _ in range(_LAYOUT_STEPS):
        pulls = weights * hops / np.maximum(cdist(positions, positions), 1e-9)
        positions = inverse_laplacian @ (laplacian(pulls) @ positions)

    positions -= (positions.min(axis=0) + positions.max(axis=0)) / 2
    return positions / np.abs(positions).max()
