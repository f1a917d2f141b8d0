"""A Modbus device, polled at its own pace."""

import time

from pymodbus.client import ModbusTcpClient


class Controller:
    """Register 0 is the temperature in 0.01 °C, and register 1 the heater's power in 0.01%."""

    def __init__(self, host, port):
        self.client = ModbusTcpClient(host, port=port)
        if not self.client.connect():  # now, or listen and apply would both try to, from their two threads
            raise ConnectionError(f"no Modbus server answers at {host}:{port}")

    def listen(self, emit):
        while True:
            registers = self.client.read_holding_registers(0).registers
            emit({"thermometer": registers[0] / 100})
            time.sleep(0.15)

    def apply(self, u):
        self.client.write_register(1, round(100 * u[0]))

    def close(self):
        self.client.close()
