"""What can be checked of the deployment without running it."""

import json
import re
import shutil
import stat
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
import yaml

from tests.deploy.cluster import ClusterStack
from tests.deploy.stack import ROOT, SERVICES, Stack, container_port
from tests.support.outside import program

DEPLOY = ROOT / "deploy"


def succeeds(*command, cwd=None):
    done = subprocess.run(command, capture_output=True, text=True, cwd=cwd, timeout=120)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


@pytest.mark.parametrize("kind", [Stack, ClusterStack])
def test_the_compose_file_meets_the_specification_and_opens_no_port(kind):
    file = ROOT / kind.home / "docker-compose.yml"
    schema = "--builtin-schema=vendor.compose-spec"
    succeeds(sys.executable, "-m", "check_jsonschema", schema, file)
    ports = [port for service in kind.services.values() for port in service.get("ports", [])]
    assert {re.sub(r"\$\{\w+:-(.*)}", r"\1", port).split(":")[0] for port in ports} == {"127.0.0.1"}


@pytest.mark.parametrize("name", ["rules", "cluster-rules"])
def test_the_alert_rules_pass_their_tests_and_each_has_one(name):
    cases = DEPLOY / f"prometheus/{name}.test.yml"
    succeeds(program("promtool", "prometheus"), "test", "rules", cases)
    rules = re.findall(r"alert: (\w+)", (DEPLOY / f"prometheus/{name}.yml").read_text())
    assert set(rules) == set(re.findall(r"alertname: (\w+)", cases.read_text()))


@pytest.mark.parametrize("kind", [Stack, ClusterStack])
def test_secrets_are_random_private_and_kept(tmp_path, kind):
    def secrets():
        return list(map(kind(tmp_path).secret, kind.compose["secrets"]))

    first = secrets()
    assert secrets() == first
    assert len(set(first)) == len(first)
    assert all(re.fullmatch("[0-9a-f]{32}", secret) for secret in first)
    [folder] = tmp_path.rglob("secrets")
    assert stat.S_IMODE(folder.stat().st_mode) == 0o700


def test_what_the_dockerfile_copies_builds_the_wheel(tmp_path):
    lines = re.findall(r"^COPY (?!--from)(.+) \S+$", (DEPLOY / "Dockerfile").read_text(), re.M)
    sources = " ".join(lines).split()
    assert sources == re.findall(r"^!(.+)", (ROOT / ".dockerignore").read_text(), re.M)
    for source in sources:
        if (ROOT / source).is_dir():
            shutil.copytree(
                ROOT / source, tmp_path / source, ignore=shutil.ignore_patterns("*.pyc")
            )
        else:
            shutil.copy(ROOT / source, tmp_path)
    succeeds(sys.executable, "-m", "hatchling", "build", "--target=wheel", cwd=tmp_path)
    with zipfile.ZipFile(next((tmp_path / "dist").glob("*.whl"))) as wheel:
        assert "rigwatch/shipped/models/rig/model.onnx" in wheel.namelist()


def test_grafana_is_pointed_at_its_dashboard_and_prometheus():
    grafana = DEPLOY / "grafana"
    [source] = yaml.safe_load((grafana / "provisioning/datasources/prometheus.yml").read_text())[
        "datasources"
    ]
    [provider] = yaml.safe_load((grafana / "provisioning/dashboards/rigwatch.yml").read_text())[
        "providers"
    ]
    panels = json.loads((grafana / "dashboards/rigwatch.json").read_text())["panels"]
    assert source["url"] == f"http://prometheus:{container_port('prometheus')}"
    assert {panel["datasource"]["uid"] for panel in panels} == {source["uid"]}
    mount = f"./deploy/grafana/dashboards:{provider['options']['path']}:ro"
    assert mount in SERVICES["grafana"]["volumes"]


def test_grafana_downloads_no_plugins():
    assert SERVICES["grafana"]["environment"]["GF_PLUGINS_PREINSTALL_DISABLED"] == "true"


def test_systemd_accepts_the_unit(tmp_path):
    unit = (DEPLOY / "systemd/rigwatch.service").read_text()
    copy = tmp_path / "rigwatch.service"
    copy.write_text(unit.replace("/opt/rigwatch/bin", str(Path(sys.executable).parent)))
    # A misspelt key is only a warning, which starts with the unit's name.
    assert copy.name not in succeeds(program("systemd-analyze", "systemd"), "verify", copy)


@pytest.mark.parametrize(
    ("can_stop", "mode", "permit", "shown"),
    [
        (1, "armed", 1, ("Armed", "Protected")),
        (1, "armed", 0, ("Armed", "NOT PROTECTED")),
        (1, "shadow", 1, ("SHADOW", "NOT PROTECTED")),
        (0, "armed", 1, ("CANNOT STOP", "NOT PROTECTED")),
        (0, "disarmed", 0, ("DISARMED", "NOT PROTECTED")),
    ],
)
def test_the_dashboard_says_whether_the_rig_is_protected(tmp_path, can_stop, mode, permit, shown):
    series = {'can_stop{stream="rig"}': can_stop, 'permit{stream="rig"}': permit}
    for one in ("armed", "shadow", "disarmed"):
        series[f'mode{{stream="rig", mode="{one}"}}'] = int(one == mode)
    panels = json.loads((DEPLOY / "grafana/dashboards/rigwatch.json").read_text())["panels"]
    checks = []
    for title, text in zip(("Mode", "Protected"), shown, strict=True):
        [panel] = [panel for panel in panels if panel["title"] == title]
        words = panel["fieldConfig"]["defaults"]["mappings"][0]["options"]
        [value] = [int(value) for value, own in words.items() if own["text"] == text]
        checks.append(
            {
                "expr": panel["targets"][0]["expr"].replace("$stream", "rig"),
                "exp_samples": [{"labels": '{stream="rig"}', "value": value}],
            }
        )
    inputs = [{"series": f"rigwatch_{name}", "values": str(n)} for name, n in series.items()]
    test = {"interval": "1m", "input_series": inputs, "promql_expr_test": checks}
    (tmp_path / "test.yml").write_text(yaml.safe_dump({"tests": [test]}))
    succeeds(program("promtool", "prometheus"), "test", "rules", tmp_path / "test.yml")
