"""Who may use the HTTP API, and what it says to a bad request."""

import json

import pytest

from rigwatch.web.guard import TOKEN_VARIABLE
from tests.support.command import command

TOKEN = "a-token-of-enough-length"


@pytest.fixture(autouse=True)
def _no_token(monkeypatch):
    monkeypatch.delenv(TOKEN_VARIABLE, raising=False)


def test_other_sites_can_neither_read_nor_command_and_bad_requests_get_a_reason(service):
    for headers in (
        {"Origin": "http://site.example"},
        {"Origin": "null"},
        {"Origin": f"http://127.0.0.1:{service.port + 1}"},
        {"Host": "site.example", "Origin": "http://site.example"},
        {"Host": "127.0.0.1.site.example"},
    ):
        assert service.http("/api/v1/streams/rig/disarm", "POST", headers)[0] == 403
        assert service.http("/api/v1/events", "GET", headers)[0] == 403
    assert service.state()["mode"] == "armed"

    for method, path, body, status, reason in [
        ("GET", "streams/rig/disarm", None, 405, "no route"),
        ("POST", "streams/rg/arm", None, 404, "Did you mean 'rig'?"),
        ("POST", "streams/rig/rest", None, 400, "Did you mean 'reset'?"),
        ("POST", "streams/rig/shelve", None, 400, "which 'alarm'"),
        ("POST", "streams/rig/arm", b"[", 400, "one JSON object"),
        ("POST", "streams/rig/arm", b'{"by": 3}', 400, "by:"),
        ("POST", "streams/rig/arm", b" " * 99_999, 400, "too large"),
        ("POST", "streams/_service/arm", None, 400, "is not a stream"),
        ("GET", "events?limit=many", None, 400, "limit"),
        ("GET", "streams/rig/signals?channels=fy", None, 404, "Did you mean 'Fy'?"),
    ]:
        answer = service.http(f"/api/v1/{path}", method, body=body)
        assert answer[0] == status, path
        assert reason in json.loads(answer[1])["error"]
    assert "Traceback" not in service.log


def test_a_token_guards_the_api_and_the_metrics(service_on_mosquitto, tmp_path):
    (tmp_path / "token").write_text(f"{TOKEN}\n")
    service = service_on_mosquitto()
    service.config.write_text(
        service.config.read_text().replace("[http]", '[http]\ntoken_file = "token"')
    )
    service.start()
    right = {"Authorization": f"Bearer {TOKEN}", "Host": "rig-pc:9464"}
    for path in ("/metrics", "/api/v1/overview"):
        assert service.http(path)[0] == 401
        assert service.http(path, headers={"Authorization": f"Bearer {TOKEN}ü"})[0] == 401
        assert service.http(path, headers=right)[0] == 200
        assert service.http(path, headers=right | {"Origin": "http://site.example"})[0] == 403
    assert service.http("/")[0] == 200
    assert TOKEN_VARIABLE in command("disarm", "--url", f"127.0.0.1:{service.port}").err
    assert command("disarm", "--config", service.config).status == 0
    assert TOKEN not in service.log


@pytest.mark.parametrize("verb", ["check", "run"])
def test_an_address_that_others_can_reach_needs_a_good_token(
    tmp_path, stream_config, monkeypatch, verb
):
    config = tmp_path / "open.toml"
    config.write_text(f'[http]\nlisten = "0.0.0.0:0"\n{stream_config()}')
    assert "so it needs a token" in command(verb, config).err
    monkeypatch.setenv(TOKEN_VARIABLE, "short")
    assert "16 or more" in command(verb, config).err
