"""The 8250, ftdi_sio and GPIO drivers. QEMU's trace shows what they tell the hardware."""

import re
from itertools import groupby

from gateway import assert_no_path, await_log, await_ready, metric, show, start, write_and_read_back, write_config
from machine import UARTS, Machine

FORMATS = [("rtu", 8), ("ascii", 7)]
# Writes to a 16550's modem control register, where RTS is bit 1, and to its transmitter.
UART_EVENTS = {
    "high": r"serial_write write addr 0x04 val 0x.[2367abef]",
    "low": r"serial_write write addr 0x04 val 0x.[014589cd]",
    "data": r"serial_write write addr 0x00",
}
# FTDI's request 1 with RTS in its mask, and packets to its bulk-out endpoint.
ADAPTER_EVENTS = {
    "high": r"usb_serial_handle_control .* 0x4001, value 0x[23]0[23]",
    "low": r"usb_serial_handle_control .* 0x4001, value 0x[23]0[01]",
    "data": r"usb_packet_state_change .* ep 2,",
}
# Line 0 of the chip, around a UART's data.
GPIO_EVENTS = UART_EVENTS | {"high": r"value 0x1 size 1 name 'lsi-ram'", "low": r"value 0x0 size 1 name 'lsi-ram'"}
# As docs/deploying.md has it.
GPIO_RULE = 'SUBSYSTEM=="gpio", KERNEL=="gpiochip*", GROUP="gpio", MODE="0660"'
POLARITIES = [("high", "low"), ("low", "high")]


def a_uart_takes_8e1_and_7e1(machine: Machine) -> None:
    for framing, bits in FORMATS:
        trace = exchange_in(machine, UARTS[framing], framing)
        assert last(trace, "serial_update_parameters").endswith(f"baudrate=19200 parity='E' data={bits} stop=1")


def an_adapter_takes_8e1_and_7e1_and_low_latency(machine: Machine) -> None:
    for framing, bits in FORMATS:
        with machine.adapter(framing) as device:
            trace = exchange_in(machine, device, framing)
            assert machine.run("cat /sys/bus/usb-serial/devices/*/latency_timer") == "1"
        assert last(trace, "usb_serial_set_baud").endswith(" 19200")
        assert last(trace, "usb_serial_set_data").endswith(f"parity E, data bits {bits}, stop bits 1")


def a_rate_that_the_uart_cannot_make_is_refused(machine: Machine) -> None:
    for baud in (76800, 921600):
        write_config(machine, UARTS["rtu"], f"baud = {baud}")
        machine.run("systemctl restart modgate")
        assert_no_path(machine)
        await_log(machine, "err", f"did not take {baud} 8E1")


def rts_surrounds_each_frame_on_a_uart(machine: Machine) -> None:
    assert_switched(machine, UARTS["rtu"], "rts", UART_EVENTS)


def rts_surrounds_each_frame_on_an_adapter(machine: Machine) -> None:
    with machine.adapter() as device:
        assert_switched(machine, device, "rts", ADAPTER_EVENTS)


def a_gpio_line_surrounds_each_frame(machine: Machine) -> None:
    machine.run(f"echo '{GPIO_RULE}' >/etc/udev/rules.d/60-gpio.rules; udevadm control --reload")
    with machine.gpio_chip() as chip:
        assert_switched(machine, UARTS["rtu"], f"{chip}:0", GPIO_EVENTS)


def a_driver_without_rs485_mode_is_refused_with_advice(machine: Machine) -> None:
    with machine.adapter() as adapter:
        for device in (UARTS["rtu"], adapter):
            write_config(machine, device, 'direction = "kernel"')
            machine.run("systemctl restart modgate")
            assert_no_path(machine)
            assert "RS-485 mode" in (line := await_log(machine, "err", f"cannot open {device}: its driver")), line


def an_unplugged_adapter_is_reported_and_served_again_under_its_old_name(machine: Machine) -> None:
    with machine.adapter() as device:
        start(machine, device)
        write_and_read_back(machine)
        pid, node = show(machine, "MainPID"), machine.run(f"realpath {device}")
    machine.wait_for("curl -s 127.0.0.1:9502/metrics | grep '^modgate_bus_up.* 0$'")
    await_log(machine, "err", "Check that the adapter is plugged in")
    assert_no_path(machine)
    with machine.adapter():
        await_ready(machine)
        write_and_read_back(machine)
        assert (show(machine, "MainPID"), machine.run(f"realpath {device}")) == (pid, node)
        # Twice an echo probe, a write and a read: after replugging, the port may be another adapter.
        assert (attempts := metric(machine, "attempts_total")) == 6, attempts


def exchange_in(machine: Machine, device: str, framing: str) -> list[str]:
    machine.run("systemctl stop modgate")
    with machine.trace() as trace:
        start(machine, device, f'framing = "{framing}"')
        write_and_read_back(machine)
    return trace


def assert_switched(machine: Machine, device: str, direction: str, patterns: dict[str, str]) -> None:
    for sending, resting in POLARITIES:
        start(machine, device, f'direction = "{direction}"\ndirection_polarity = "{sending}"')
        with machine.trace() as trace:
            write_and_read_back(machine)
        # The echo probe, the write and the read.
        assert (seen := events(trace, patterns)) == [sending, "data", resting] * 3, seen
        # A driver that is left on jams the line for every other station.
        with machine.trace() as trace:
            machine.run("systemctl stop modgate")
        assert sending not in (seen := events(trace, patterns)), seen


def events(trace: list[str], patterns: dict[str, str]) -> list[str]:
    names = (name for line in trace for name, pattern in patterns.items() if re.search(pattern, line))
    return [name for name, _ in groupby(names)]


def last(trace: list[str], event: str) -> str:
    return [line for line in trace if event in line][-1]
