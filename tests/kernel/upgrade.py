"""The upgrade from the last release, whose package is /root/released.deb."""

from gateway import CONFIG, await_ready, show, write_and_read_back
from machine import UARTS, Machine
from service import await_successor

DROP_IN = "/etc/systemd/system/modgate.service.d/site.conf"


def the_released_package_is_upgraded_with_its_edited_configuration_and_no_question(machine: Machine) -> None:
    machine.run("dpkg -i /root/released.deb")
    old, new = (upstream_version(machine, package) for package in ("released", "modgate"))
    machine.run(f"dpkg --compare-versions {old} lt {new}")
    machine.run(f"""sed -i 's|/dev/ttyUSB0|{UARTS["rtu"]}|; s|"500ms"|"4s"\\nslave.1.name = "boiler"|' {CONFIG}
                    mkdir -p $(dirname {DROP_IN}); printf '[Service]\\nNice=3\\n' >{DROP_IN}
                    systemctl daemon-reload; systemctl enable --now modgate""")
    await_ready(machine)
    write_and_read_back(machine)
    assert f'version="{old}"' in machine.run("curl -sSf 127.0.0.1:9502/metrics")
    pid, config = show(machine, "MainPID"), machine.run(f"cat {CONFIG}")

    # With no terminal, dpkg fails where it would ask about a configuration file.
    machine.run("dpkg -i /root/modgate.deb")
    assert (machine.run(f"cat {CONFIG}"), machine.run("ls /etc/modgate")) == (config, "modgate.toml")
    await_successor(machine, pid)
    metrics = machine.run("curl -sSf 127.0.0.1:9502/metrics")
    assert f'version="{new}"' in metrics and 'name="boiler"' in metrics
    assert (show(machine, "UnitFileState"), show(machine, "Nice")) == ("enabled", "3")
    machine.run(f"dpkg -P modgate; rm {DROP_IN}")


def upstream_version(machine: Machine, package: str) -> str:
    return machine.run(f"dpkg-deb --field /root/{package}.deb Version").partition("-")[0]
