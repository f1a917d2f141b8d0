"""An agent's readings beside its predictions, from the stored rows."""

from __future__ import annotations

import numpy as np

from ...models.sensor import less_offsets
from ...util.arrays import Array
from ..data_files import StoredRows
from ..layout import Description
from ..row_layout import readings_part


def readings_of(description: Description, name: str, plant: StoredRows, rows: StoredRows) -> Array:
    """`plant` and `rows` are the plant's and the agent's rows of the same steps."""
    holder = rows if description.agents[name].own_source else plant
    return holder[readings_part(name)]


def innovations_of(description: Description, name: str, plant: StoredRows, rows: StoredRows) -> Array:
    """Each reading less its prediction."""
    agent = description.agents[name]
    expected = rows["output_prediction"] if rows["output_prediction"].size else rows["estimate"] @ agent.C.T
    u = plant["inputs"] - description.u0
    y = less_offsets(readings_of(description, name, plant, rows).T, agent.y0, agent.D, u.T)
    return agent.function.difference(y, expected.T).T


def normalised_innovations(description: Description, name: str, plant: StoredRows, rows: StoredRows) -> Array:
    """The innovations, over the standard deviations that the model gives them."""
    agent = description.agents[name]
    innovations = innovations_of(description, name, plant, rows)
    variance = rows["output_std"] ** 2 if rows["output_std"].size else agent.prediction_variance
    return innovations / np.sqrt(variance + agent.noise_variance)
