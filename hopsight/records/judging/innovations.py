"""An agent's readings beside its predictions, from the stored rows."""

from __future__ import annotations

import numpy as np

from ...models.range_bearing import wrapped
from ...util.arrays import Array
from ..data_files import StoredRows
from ..layout import Description


def readings_of(description: Description, name: str, plant: StoredRows, rows: StoredRows) -> Array:
    """`plant` and `rows` are the plant's and the agent's rows of the same steps."""
    holder = rows if description.agents[name].own_source else plant
    return holder[f"y_{name}"]


def innovations_of(description: Description, name: str, plant: StoredRows, rows: StoredRows) -> Array:
    """Each reading less its prediction, with bearings brought within ±π."""
    agent = description.agents[name]
    predicted = rows["output_prediction"] if rows["output_prediction"].size else rows["estimate"] @ agent.C.T
    predicted = predicted + agent.y0
    if agent.D.any():
        predicted = predicted + (plant["inputs"] - description.u0) @ agent.D.T
    difference = readings_of(description, name, plant, rows) - predicted
    return wrapped(difference.T, agent.anchored).T


def normalised_innovations(description: Description, name: str, plant: StoredRows, rows: StoredRows) -> Array:
    """The innovations, over the standard deviations that the model gives them."""
    agent = description.agents[name]
    innovations = innovations_of(description, name, plant, rows)
    variance = rows["output_std"] ** 2 if rows["output_std"].size else agent.prediction_variance
    return innovations / np.sqrt(variance + agent.noise_variance)
