"""A real controller on loopback, and requests that are checked against its description."""

import http.client
import json
import re
import socket
import subprocess

import jsonschema

from fanlab import toml
from fanlab.waiting import wait_until
from support import commands


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


class Controller:
    def __init__(self, folder, **settings):
        self.folder, self.port, self.metrics_port = folder, free_port(), free_port()
        self.log, self.config = folder / f"{self.port}.log", folder / f"{self.port}.toml"
        files = {"key_file": "key", "operator_file": "operator", "database": "db"}
        own = {key: str(folder / name) for key, name in files.items()}
        own |= {
            "listen": f"127.0.0.1:{self.port}",
            "metrics": {"listen": f"127.0.0.1:{self.metrics_port}"},
        }
        self.config.write_text(toml.dumps(own | settings))
        self.description = None
        self.start()

    def start(self):
        with self.log.open("w") as log:
            command = commands.command("fancastd", "controller", "--config", self.config)
            self.process = subprocess.Popen(command, stderr=log)
        wait_until(lambda: "listening on" in self.log.read_text() or self.process.poll(), "it", 60)
        assert self.process.poll() is None, self.log.read_text()
        self.operator = (self.folder / "operator").read_text().strip()

    def close(self):
        self.process.kill()
        self.process.wait()

    def raw(self, credential, method, path, data=None, port=None, **headers):
        connection = http.client.HTTPConnection("127.0.0.1", port or self.port, timeout=10)
        headers |= {"Authorization": f"Bearer {credential}", "Content-Type": "application/json"}
        connection.request(method, path, data, headers)
        response = connection.getresponse()
        text = response.read().decode()
        connection.close()
        return response.status, text

    def call(self, credential, method, path, body=None, *, status=200):
        """The answer must be one that the description has for this operation."""
        data = body if body is None or isinstance(body, bytes) else json.dumps(body).encode()
        got, text = self.raw(credential, method, f"/v1{path}", data)
        assert status in (None, got), text
        self.description = self.description or json.loads(
            self.raw(self.operator, "GET", "/v1/openapi.json")[1]
        )
        (operation,) = (
            operations[method.lower()]
            for template, operations in self.description["paths"].items()
            if re.fullmatch(re.sub("{.*}", "[^/]+", template), f"/v1{path}")
        )
        schema = operation["responses"][str(got)]["content"]["application/json"]["schema"]
        jsonschema.validate(
            json.loads(text), schema | {"components": self.description["components"]}
        )
        return json.loads(text)

    def enrol(self, name, **more):
        return self.call(self.operator, "POST", "/enrolments", {"name": name, **more})["credential"]

    def client_file(self, credential, urls=None):
        secret, path = (
            self.folder / f"{credential[:16]}.{suffix}" for suffix in ("secret", "toml")
        )
        secret.touch(mode=0o600)
        secret.write_text(credential)
        entry = {"urls": urls or [f"http://127.0.0.1:{self.port}"], "credential_file": secret.name}
        path.write_text(toml.dumps({"mmcs": [entry]}))
        return path
