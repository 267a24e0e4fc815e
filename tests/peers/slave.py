"""A pymodbus slave at address 1. Register N of each table holds 1000 + N or 2000 + N; odd discrete inputs are on."""

import argparse
import asyncio
import sys

from pymodbus import FramerType
from pymodbus.server import ModbusSerialServer, ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

SIZE = 128


def device() -> SimDevice:
    coils = SimData(0, values=[False] * SIZE, datatype=DataType.BITS)
    inputs = SimData(0, values=[n % 2 == 1 for n in range(SIZE)], datatype=DataType.BITS)
    holding = SimData(0, values=list(range(1000, 1000 + SIZE)), datatype=DataType.REGISTERS)
    measured = SimData(0, values=list(range(2000, 2000 + SIZE)), datatype=DataType.REGISTERS)
    return SimDevice(id=1, simdata=([coils], [inputs], [holding], [measured]))


async def serve(framer: FramerType, port: str | None) -> None:
    server: ModbusSerialServer | ModbusTcpServer
    if port:
        server = ModbusSerialServer(device(), framer=framer, port=port, ignore_missing_devices=True)
    else:
        server = ModbusTcpServer(device(), framer=framer, address=("127.0.0.1", 0))
    await server.serve_forever(background=True)
    if isinstance(server.transport, asyncio.Server):
        port = "{}:{}".format(*server.transport.sockets[0].getsockname())
    print(f"serving on {port}", file=sys.stderr, flush=True)
    await server.serving


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("framer", type=FramerType, help="socket, rtu or ascii")
    parser.add_argument("port", nargs="?", help="a serial port; without one it listens on TCP")
    arguments = parser.parse_args()
    asyncio.run(serve(arguments.framer, arguments.port))
