"""The image under Docker, with the flags that docs/deploying.md gives."""

from collections.abc import Iterator
from contextlib import contextmanager

from gateway import CONFIG, MBPOLL, assert_no_path, await_ready, write_and_read_back, write_config
from machine import ADAPTER, UARTS, Machine

CONFINED = "--read-only --cap-drop ALL --security-opt no-new-privileges -p 502:502 -p 9502:9502"
DIALOUT = "--group-add $(getent group dialout | cut -d: -f3)"


def docker_loads_the_image_whose_user_is_not_root(machine: Machine) -> None:
    machine.wait_for("systemctl start docker")
    machine.run("docker load -i /root/image.tar")
    assert machine.run("docker image inspect -f '{{.Config.User}}' modgate") == "65532:65532"


def the_demo_becomes_healthy_and_is_reached_from_outside(machine: Machine) -> None:
    with running(machine, "modgate demo --listen 0.0.0.0:502 --http 0.0.0.0:9502"):
        machine.wait_for("docker inspect -f '{{.State.Health.Status}}' gateway | grep -x healthy")
        machine.wait_for(f"{MBPOLL} -1")
        assert "modgate_bus_up" in machine.run("curl -sSf 127.0.0.1:9502/metrics")


def it_becomes_healthy_though_allow_leaves_out_loopback(machine: Machine) -> None:
    with running(machine, "-e MODGATE_HTTP__ALLOW=192.0.2.0/24 modgate run --device /dev/ttyS9 --listen 0.0.0.0:502"):
        machine.wait_for("docker inspect -f '{{.State.Health.Status}}' gateway | grep -x healthy")
        assert machine.attempt("curl -sSf 127.0.0.1:9502/healthz")[0] != 0


def variables_configure_it_and_a_device_needs_its_group(machine: Machine) -> None:
    uart = UARTS["rtu"]
    flags = f"--device {uart} -e MODGATE_BUS__LINE1__DEVICE={uart} -e MODGATE_BUS__LINE1__TIMEOUT=4s"
    flags += " -e MODGATE_LISTENER__PLANT__BIND=0.0.0.0:502"
    with running(machine, f"{flags} modgate"):
        machine.wait_for("docker logs gateway 2>&1 | grep -e '--group-add 20'")
        machine.run("docker exec gateway modgate health")
        assert machine.attempt("docker exec gateway modgate health --ready")[0] == 1
    with running(machine, f"{flags} {DIALOUT} modgate"):
        await_ready(machine)
        write_and_read_back(machine)


def a_mounted_file_is_reloaded_and_a_replugged_adapter_is_found(machine: Machine) -> None:
    write_config(machine, f"/host{ADAPTER}")
    flags = f"-v /etc/modgate:/etc/modgate:ro -v /dev:/host/dev:ro --device-cgroup-rule 'c 188:* rw' {DIALOUT}"
    with running(machine, f"{flags} modgate"):
        for _ in range(2):
            machine.wait_for("curl -s 127.0.0.1:9502/readyz | grep line1")
            assert_no_path(machine)
            with machine.adapter():
                await_ready(machine)
                write_and_read_back(machine)
        reload = "docker exec gateway modgate reload --pid 1"
        machine.run(reload)
        machine.run(f"echo '[broken' >>{CONFIG}")
        assert machine.attempt(reload)[0] == 2
        machine.run("docker exec gateway modgate health")


def the_static_binary_looks_up_a_name_in_dockers_dns(machine: Machine) -> None:
    machine.run("docker network create plant")
    machine.run("docker run -d --rm --name plc --network plant --no-healthcheck modgate simulate --listen 0.0.0.0:5020")
    flags = "--network plant -e MODGATE_BUS__PLC__CONNECT=plc:5020 -e MODGATE_LISTENER__PLANT__BIND=0.0.0.0:502"
    with running(machine, f"{flags} modgate"):
        await_ready(machine)
        machine.wait_for(f"{MBPOLL} -1")
    machine.run("docker stop plc")


@contextmanager
def running(machine: Machine, arguments: str) -> Iterator[None]:
    """It must end with status 0 when it is stopped: process 1 gets no signal that it does not handle."""
    try:
        machine.run(f"docker run -d --name gateway {CONFINED} {arguments}")
        yield
        machine.run("docker stop -t 60 gateway")
        assert machine.run("docker inspect -f '{{.State.ExitCode}}' gateway") == "0"
    finally:
        machine.attempt("docker rm -f gateway")
