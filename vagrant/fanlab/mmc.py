"""A lab's MMC: its certificate, its controllers, etcd if there are several, and its enrolments."""

import secrets
import signal
import subprocess
from pathlib import Path
from typing import Any

from fancast import sockets
from fancast.ccsm import Client, settings
from fancast.errors import FancastError
from fancastd.controller.settings import Routing
from fanlab import nursery
from fanlab.lab import Lab
from fanlab.pace import stretched
from fanlab.programs import program
from fanlab.toml import dumps
from fanlab.topology import MmcSpec
from fanlab.waiting import end_processes, wait_until

_FIRST_PORT, _FIRST_METRICS_PORT, _FIRST_ETCD_PORT = 9400, 9800, 2400
_PORTS_EACH = 10
_START_TIMEOUT = 60.0


class Mmc:
    """The lab's Nth. Its files are in the folder mmcN."""

    def __init__(self, lab: Lab, number: int, spec: MmcSpec, node: str) -> None:
        self.directory = lab.directory / f"mmc{number}"
        self.node = node
        self._lab, self._spec, self._offset = lab, spec, number * _PORTS_EACH
        self._ports = [_FIRST_PORT + self._offset + n for n in range(spec.controllers)]
        self.urls = [f"https://[{lab.address(node)}]:{port}" for port in self._ports]

    def set_up(self) -> None:
        self.directory.mkdir(mode=0o700)
        for name in ("controller.key", "operator"):
            self._write_secret(name, secrets.token_hex(32))
        (self.directory / "operator.toml").write_text(dumps({"mmcs": [self.entry("operator")]}))
        self._make_certificate()
        if len(self._ports) > 1:
            self._start_etcd()
        for number in range(len(self._ports)):
            self._file(number, "toml").write_text(dumps(self._settings(number)))
        started = [(number, self._spawn(number)) for number in range(len(self._ports))]
        for number, pid in started:
            self._wait_started(number, pid, 0)

    def enrol_all(self, routers: list[str], hosts: list[str]) -> None:
        with self._lab.inside(self.node), self.operator() as operator:
            for name in (*routers, *hosts):
                rid = self._lab.address(name) if name in routers else None
                self._write_secret(f"{name}.credential", operator.enrol(name, router=rid))

    def operator(self) -> Client:
        """For use inside the lab."""
        return Client(self.directory / "operator.toml")

    def entry(self, credential: str) -> dict[str, Any]:
        files = {"ca_file": "certificate.pem", "credential_file": credential}
        return {
            "urls": self.urls,
            **{key: str(self.directory / name) for key, name in files.items()},
        }

    def start(self, number: int = 0) -> None:
        before = self.log(number).count("listening on")
        self._wait_started(number, self._spawn(number), before)

    def stop(self, number: int = 0, first: signal.Signals = signal.SIGTERM) -> None:
        end_processes([int(self._file(number, "pid").read_text())], first)

    def log(self, number: int = 0) -> str:
        return self._file(number, "log").read_text()

    def _file(self, number: int, suffix: str) -> Path:
        return self.directory / f"controller{number}.{suffix}"

    def _spawn(self, number: int) -> int:
        arguments = ["controller", "--config", str(self._file(number, "toml"))]
        self._file(number, "log").touch()
        pid = nursery.spawn(self._lab.namespace(self.node), arguments, self._file(number, "log"))
        self._file(number, "pid").write_text(str(pid))
        return pid

    def _wait_started(self, number: int, pid: int, before: int) -> None:
        def started() -> bool:
            if not Path(f"/proc/{pid}").exists():
                raise FancastError(
                    f"the controller failed: {self.log(number).strip().rpartition('fancastd: ')[2]}"
                )
            return self.log(number).count("listening on") > before

        wait_until(started, "the controller", _START_TIMEOUT)

    def _settings(self, number: int) -> dict[str, Any]:
        folder = self.directory
        found: dict[str, Any] = {
            "listen": f"[::]:{self._ports[number]}",
            "key_file": str(folder / "controller.key"),
            "operator_file": str(folder / "operator"),
            "database": str(folder / "controller.db"),
            "tls": {
                "certificate_file": str(folder / "certificate.pem"),
                "key_file": str(folder / "key.pem"),
            },
            "metrics": {"listen": f"127.0.0.1:{_FIRST_METRICS_PORT + self._offset + number}"},
        }
        if timers := stretched(self._lab.blueprint.topology, Routing(), "report_interval"):
            found["routing"] = timers
        if len(self._ports) > 1:
            found["etcd"] = {"urls": [self._etcd_url(0)], "lease": 2}
        return found | self._spec.settings

    def _write_secret(self, name: str, secret: str) -> None:
        (self.directory / name).touch(mode=0o600)
        (self.directory / name).write_text(secret + "\n")

    def _make_certificate(self) -> None:
        command = [program("openssl", "openssl"), "req", "-x509", "-nodes", "-days", "365"]
        command += [
            "-newkey",
            "ec",
            "-pkeyopt",
            "ec_paramgen_curve:prime256v1",
            "-subj",
            "/CN=fanlab",
        ]
        command += ["-addext", f"subjectAltName=IP:{self._lab.address(self.node)}"]
        command += ["-keyout", "key.pem", "-out", "certificate.pem"]
        done = subprocess.run(
            command, cwd=self.directory, capture_output=True, text=True, check=False
        )
        if done.returncode:
            raise FancastError(f"cannot make the MMC's certificate: {done.stderr.strip()}")

    def _etcd_url(self, number: int) -> str:
        return f"http://127.0.0.1:{_FIRST_ETCD_PORT + self._offset + number}"

    def _start_etcd(self) -> None:
        clients, peers = self._etcd_url(0), self._etcd_url(1)
        flags = {
            "data-dir": self.directory / "etcd",
            "listen-client-urls": clients,
            "advertise-client-urls": clients,
            "listen-peer-urls": peers,
            "initial-advertise-peer-urls": peers,
            "initial-cluster": f"default={peers}",
            "heartbeat-interval": 20,
            "election-timeout": 200,
        }
        command = [
            program("etcd", "etcd-server"),
            *(f"--{name}={value}" for name, value in flags.items()),
        ]
        with self._lab.inside(self.node), (self.directory / "etcd.log").open("a") as log:
            subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
                env={"ETCD_UNSUPPORTED_ARCH": "arm64"},
            )


def tell_host(lab: Lab, host: str, mmcs: list[Mmc]) -> None:
    """Writes the file that `fancast ccsm` finds in that namespace."""
    with lab.inside(host):
        folder = sockets.namespace_folder()
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    (folder / settings.FILE_NAME).write_text(
        dumps({"mmcs": [mmc.entry(f"{host}.credential") for mmc in mmcs]})
    )
