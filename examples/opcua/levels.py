"""Variables of an OPC UA server, which calls back when they change."""

import asyncio

from asyncua import Client


class Levels:
    """`nodes` gives the title of each of the server's nodes."""

    def __init__(self, url, nodes):
        self.url = url
        self.nodes = nodes

    async def listen(self, emit):
        self.emit = emit
        async with Client(self.url) as client:
            subscription = await client.create_subscription(200, self)  # it reports every 200 ms
            await subscription.subscribe_data_change(
                [client.get_node(node) for node in self.nodes], queuesize=10
            )
            while True:
                await asyncio.sleep(1)
                await client.check_connection()  # raises if the server is gone

    def datachange_notification(self, node, value, data):
        reading = data.monitored_item.Value
        if reading.StatusCode.is_good():
            self.emit({self.nodes[node.nodeid.to_string()]: value}, time=reading.SourceTimestamp)
