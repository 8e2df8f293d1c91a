"""Running the services of the compose files as processes on 127.0.0.1.

Commands, environment, secrets and health checks are read from the files and the Dockerfile. Only
what a container would isolate is changed: paths, host names and ports.
"""

import os
import re
import shlex
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil
import yaml

ROOT = Path(__file__).resolve().parents[2]
PLAIN = ["docker-compose.yml"]
TLS = [*PLAIN, "docker-compose.tls.yml"]


def instructions():
    """Each instruction of the Dockerfile, and its argument."""
    lines = (ROOT / "deploy" / "Dockerfile").read_text().replace("\\\n", " ").splitlines()
    return [tuple(line.split(" ", 1)) for line in lines if line and not line.startswith("#")]


def load(files, **variables):
    """The files, interpolated and merged by the rules of compose for the fields that they use."""

    def merge(base, over):
        if not (isinstance(base, dict) and isinstance(over, dict)):
            return over
        return base | {key: merge(base.get(key), value) for key, value in over.items()}

    merged = {}
    for name in files:
        text = (ROOT / name).read_text()
        text = re.sub(r"\$\{(\w+):-([^}]*)\}", lambda m: str(variables.get(m[1], m[2])), text)
        merged = merge(merged, yaml.safe_load(text))
    return merged


def free_ports(count):
    with ExitStack() as stack:
        sockets = [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)
        ]
        return [each.getsockname()[1] for each in sockets]


class Project:
    def __init__(self, files, folder, programs=None, **variables):
        self.config, self.folder = load(files, **variables), folder
        self.programs = programs or Path(sys.executable).parent
        self.data = folder / "data"
        self.data.mkdir()
        self._spare = free_ports(8)
        self.ports = {port: str(self._spare.pop()) for port in ("8786", "8787")}
        self.containers = []

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        for container in self.containers:
            container.signal(signal.SIGKILL)
            container.process.wait()

    def up(self, service, command=None):
        self.containers.append(Container(self, service, command, str(self._spare.pop())))
        return self.containers[-1]


class Container:
    def __init__(self, project, service, command, own_port):
        self.project, self.service = project, project.config["services"][service]
        self._ports = {**project.ports, "8790": own_port}
        self._log = project.folder / f"{service}-{own_port}.log"
        image = [shlex.split(text) for name, text in instructions() if name == "ENV"]
        given = dict(pair.split("=", 1) for pairs in image for pair in pairs)
        given |= self.service.get("environment", {})
        self.environment = {name: self._local(value) for name, value in given.items()}
        self.environment |= {
            "PATH": given["PATH"].replace("/opt/venv/bin", str(project.programs)),
            "HOME": str(project.folder),
            "TMPDIR": str(project.folder),
        }
        self.environment["PATH"] = self.environment["PATH"].replace("$PATH", os.defpath)
        words = shlex.split(command or self.service["command"])
        if words[:2] == ["dask", "worker"]:  # it would listen on all of its container's interfaces
            words += ["--host", "127.0.0.1"]
        with self._log.open("w") as log:
            self.process = self._exec(words, log)

    def _local(self, word):
        if word.startswith("/run/secrets/"):
            name = word.removeprefix("/run/secrets/")
            assert name in self.service["secrets"]
            return self.project.config["secrets"][name]["file"]
        for name, text in instructions():
            if name == "COPY" and text.endswith(f" {word}"):
                return str(ROOT / text.split()[0])
        word = re.sub(r"\b(scheduler(?=:\d)|0\.0\.0\.0)", "127.0.0.1", word)
        word = re.sub(r"(^|(?<=:))87\d\d$", lambda match: self._ports[match[0]], word)
        return re.sub(r"^/data\b", lambda _: str(self.project.data), word)

    def _exec(self, words, output):
        return subprocess.Popen(
            [self._local(word) for word in words],
            cwd=self.project.data,
            env=self.environment,
            stdout=output,
            stderr=subprocess.STDOUT,
            start_new_session=True,
        )

    def healthy(self):
        kind, *words = self.service["healthcheck"]["test"]
        assert kind == "CMD"
        return self._exec(words, subprocess.DEVNULL).wait(60) == 0

    def signal(self, number):
        with suppress(ProcessLookupError):
            os.killpg(self.process.pid, number)

    def wait(self):
        """The exit status, and the output."""
        return self.process.wait(280), self._log.read_text()

    def listens_on(self):
        top = psutil.Process(self.process.pid)
        sockets = [s for p in (top, *top.children(recursive=True)) for s in p.net_connections()]
        return {s.laddr.ip for s in sockets if s.status == psutil.CONN_LISTEN}
