"""Runs the checks in one guest, in order. `run` calls this once the guest's disk is there."""

import argparse
import sys
import traceback
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import container
import drivers
import service
import upgrade
from machine import Machine

Check = Callable[[Machine], None]

PACKAGE: list[Check] = [
    service.a_fresh_install_starts_nothing,
    service.the_shipped_configuration_waits_for_an_adapter_whose_driver_is_not_loaded,
    service.it_serves_port_502_under_the_full_confinement,
    service.the_device_policy_refuses_what_is_no_port_even_if_the_group_may_open_it,
    service.a_name_is_looked_up_under_the_confinement,
    drivers.a_uart_takes_8e1_and_7e1,
    drivers.an_adapter_takes_8e1_and_7e1_and_low_latency,
    drivers.a_rate_that_the_uart_cannot_make_is_refused,
    drivers.rts_surrounds_each_frame_on_a_uart,
    drivers.rts_surrounds_each_frame_on_an_adapter,
    drivers.a_gpio_line_surrounds_each_frame,
    drivers.a_driver_without_rs485_mode_is_refused_with_advice,
    drivers.an_unplugged_adapter_is_reported_and_served_again_under_its_old_name,
    service.a_reload_keeps_the_connection_and_the_port_and_a_bad_one_fails,
    service.a_bad_configuration_is_an_error_in_the_journal_and_is_not_retried,
    service.a_crash_is_followed_by_a_restart_and_a_stop_is_clean,
    service.the_watchdog_is_fed_until_the_thread_of_the_buses_hangs,
    service.an_upgrade_keeps_the_configuration_and_restarts_only_a_running_gateway,
    service.removal_stops_it_and_only_a_purge_takes_the_configuration,
]
UPGRADE: list[Check] = [upgrade.the_released_package_is_upgraded_with_its_edited_configuration_and_no_question]
IMAGE: list[Check] = [
    container.docker_loads_the_image_whose_user_is_not_root,
    container.the_demo_becomes_healthy_and_is_reached_from_outside,
    container.it_becomes_healthy_though_allow_leaves_out_loopback,
    container.variables_configure_it_and_a_device_needs_its_group,
    container.a_mounted_file_is_reloaded_and_a_replugged_adapter_is_found,
    container.the_static_binary_looks_up_a_name_in_dockers_dns,
]


def passes(check: Check, machine: Machine) -> bool:
    # So that no check finds the lines of an earlier one.
    machine.run("journalctl -q --rotate --vacuum-time=1us")
    try:
        check(machine)
    except AssertionError:
        traceback.print_exc()
        print(machine.run("journalctl -n 30 -o short-monotonic"))
        print(f"FAILED {check.__name__}", flush=True)
        return False
    print(f"ok {check.__name__}", flush=True)
    return True


def main() -> int:
    parser = argparse.ArgumentParser(prog="tests/kernel/run")
    parser.add_argument("folder", type=Path)
    parser.add_argument("package", type=Path)
    parser.add_argument("image", type=Path, nargs="?")
    parser.add_argument("--upgrade-from", type=Path, metavar="RELEASED.deb")
    args = parser.parse_args()
    groups = [
        ("modgate.deb", args.package, PACKAGE),
        ("released.deb", args.upgrade_from, UPGRADE),
        ("image.tar", args.image, IMAGE),
    ]
    with ExitStack() as stack:
        machine = Machine(stack, args.folder, {name: file for name, file, _ in groups if file})
        print(machine.run("uname -sr; systemctl --version | head -1; docker --version"), flush=True)
        results = [passes(check, machine) for _, file, checks in groups if file for check in checks]
    skipped = sum(len(checks) for _, file, checks in groups if not file)
    print(f"{sum(results)} passed, {results.count(False)} failed, {skipped} skipped")
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
