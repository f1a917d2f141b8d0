"""The table of sensors that are not linear. A new kind is one file here and one line below.

Each name is also the key under which an agent has such a sensor. An agent's outputs come in this order.
"""

SENSOR_KINDS = {
    "range": "range_bearing:Range",
    "bearing": "range_bearing:Bearing",
}
