"""What can be known of the deployment files without running them."""

import re
import shlex
import subprocess
import sys

import pytest
import yaml
from distributed.cli import dask_scheduler, dask_worker

from tests.deploy.compose import PLAIN, ROOT, TLS, instructions, load


def test_the_files_follow_the_compose_specification(tmp_path):
    (tmp_path / "merged.yml").write_text(yaml.safe_dump(merged := load(TLS)))
    merged["services"]["worker"]["helthcheck"] = {}
    (tmp_path / "misspelt.yml").write_text(yaml.safe_dump(merged))

    def validate(*files):
        command = ["-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec", *files]
        return subprocess.run([sys.executable, *command], cwd=ROOT, capture_output=True, text=True)

    found = validate(*TLS, tmp_path / "merged.yml", tmp_path / "misspelt.yml")
    complaints = [line for line in found.stdout.splitlines() if "::" in line]
    assert len(complaints) == 1, found.stdout + found.stderr
    assert "misspelt.yml" in complaints[0]


@pytest.mark.parametrize("files", [PLAIN, TLS])
def test_one_image_one_volume_and_only_the_dashboard_published(files):
    services = load(files)["services"]
    assert {service["image"] for service in services.values()} == {"daskrecon:local"}
    assert {service["pull_policy"] for service in services.values()} == {"never", "build"}
    assert all(service["volumes"] == ["data:/data"] for service in services.values())
    assert all(service["user"] == "1000:1000" for service in services.values())
    published = [port for service in services.values() for port in service.get("ports", ())]
    assert published == ["127.0.0.1:8787:8787"]
    assert "container_name" not in services["worker"]  # which would prevent --scale


def test_the_override_changes_only_the_protocol_and_keeps_keys_apart():
    plain, secure = load(PLAIN)["services"], load(TLS)["services"]
    for name, service in secure.items():
        command = service["command"].replace("tls://", "tcp://").replace(" --protocol tls", "")
        assert command == plain[name]["command"]
        assert service["environment"]["DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION"] == "True"
        role = "client" if name == "demo" else name
        assert service["secrets"] == ["ca-cert", f"{role}-cert", f"{role}-key"]


def test_the_image_is_not_root_and_the_context_has_just_what_it_copies():
    assert [text for name, text in instructions() if name == "USER"] == ["1000:1000"]
    copies = [text.split() for name, text in instructions() if name == "COPY"]
    copied = {path for words in copies if "--from" not in words[0] for path in words[:-1]}
    rules = [line for line in (ROOT / ".dockerignore").read_text().splitlines() if line[0] != "#"]
    assert rules[0] == "*"
    assert copied == {rule[1:] for rule in rules if rule.startswith("!")}
    assert all((ROOT / path).exists() for path in copied)


def test_the_kubernetes_commands_parse_and_the_scheduler_stays_inside():
    manifest = yaml.safe_load((ROOT / "deploy" / "kubernetes.yaml").read_text())
    spec = manifest["spec"]
    for role, program in (("scheduler", dask_scheduler), ("worker", dask_worker)):
        (container,) = spec[role]["spec"]["containers"]
        assert container["args"][:2] == ["dask", role]
        options = program.main.make_context(role, container["args"][2:]).params
        ports = {port["name"]: port["containerPort"] for port in container["ports"]}
        probed = ports[container["livenessProbe"]["httpGet"]["port"]]
        assert options["dashboard_address"] == f"0.0.0.0:{probed}"
    assert spec["scheduler"]["service"]["type"] == "ClusterIP"
    selector = spec["scheduler"]["service"]["selector"]
    assert selector["dask.org/cluster-name"] == manifest["metadata"]["name"]


def test_certificates_are_private_and_never_overwritten(tmp_path):
    def make(folder, before=""):
        command = f"{before} deploy/make-certs.sh {shlex.quote(str(folder))}"
        return subprocess.run(command, shell=True, cwd=ROOT, capture_output=True, text=True)

    folder = tmp_path / "new folder" / "certs"
    assert make(folder).returncode == 0
    assert not folder.stat().st_mode & 0o077
    assert not (folder / "ca.key").stat().st_mode & 0o077
    before = {path: path.read_bytes() for path in folder.iterdir()}
    assert "is not empty" in make(folder).stderr
    assert before == {path: path.read_bytes() for path in folder.iterdir()}
    assert "DAYS must be" in make(tmp_path / "other", "DAYS=soon").stderr
    assert [path.name for path in tmp_path.iterdir()] == ["new folder"]


def test_any_user_of_the_image_can_cache_compiled_code():
    assert re.search(
        r"(?m)^ENV .*NUMBA_CACHE_DIR=/tmp/", (ROOT / "deploy" / "Dockerfile").read_text()
    )
