import numpy as np
import shapely


def blob(rng, centre=(500_000.0, 6_700_000.0), radius=100.0, corners=12):
    """A random star-shaped polygon."""
    angles = (np.arange(corners) + rng.uniform(0, 0.9, corners)) * 2 * np.pi / corners
    reach = rng.uniform(0.4, 1, corners) * radius
    return shapely.Polygon(np.column_stack([np.cos(angles), np.sin(angles)]) * reach[:, None] + centre)


def cell_boxes(grid, window):
    x, y = np.meshgrid(*grid.centres(window))
    half = grid.cell_size / 2
    return shapely.box(x - half, y - half, x + half, y + half)


def dense_shares(runs, shape, key=0):
    shares = np.zeros(shape).ravel()
    for start, stop, share, zone in zip(runs.start, runs.stop, runs.share, runs.key, strict=True):
        if zone == key:
            shares[start:stop] += share
    return shares.reshape(shape)
