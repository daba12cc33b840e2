"""Its daemon's port is one that nothing listens at, so an action that is let through gets 504."""

import json
from contextlib import closing
from http.client import HTTPConnection

import pytest

from conftest import command
from control_room import Web
from ulfd.remote.endpoints import free_endpoint

TOKEN = "0123456789abcdef0123"
JSON = {"Content-Type": "application/json"}


def asked(web, path="/api/state", body=None, **headers):
    with closing(HTTPConnection("127.0.0.1", web.port, timeout=60)) as connection:
        named = {name.replace("_", "-"): value for name, value in headers.items()}
        connection.request("GET" if body is None else "POST", path, body, named)
        response = connection.getresponse()
        response.text = response.read().decode()
        return response


def pressed(web, body='{"action": "calibrate"}', **headers):
    return asked(web, "/api/action", body, **JSON | headers)


@pytest.fixture(scope="module")
def web(tmp_path_factory):
    with Web(tmp_path_factory.mktemp("web"), free_endpoint()) as web:
        yield web


def test_without_a_daemon_the_page_is_served_and_is_not_live(web):
    page = asked(web, "/")
    assert "main.js" in page.text and "frame-ancestors 'none'" in page.getheader("Content-Security-Policy")
    assert not json.loads(asked(web).text)["is_live"]
    assert pressed(web, Origin=web.url.rstrip("/"), Sec_Fetch_Site="same-origin").status == 504


@pytest.mark.parametrize("host", ["other.example", "127.0.0.1.other.example:80", "192.0.2.1", "[", ""])
def test_another_host_name_is_refused(web, host):
    assert asked(web, Host=host).status == 403
    assert asked(web, Host="localhost:9000").status == 200


@pytest.mark.parametrize(
    "headers",
    [
        {"Origin": "http://other.example"},
        {"Origin": "null"},
        {"Origin": "http://127.0.0.1:1"},
        {"Sec_Fetch_Site": "same-site"},
    ],
)
def test_another_site_can_neither_read_nor_press(web, headers):
    assert asked(web, **headers).status == pressed(web, **headers).status == 403


def test_a_link_from_another_site_opens_only_the_page(web):
    link = {"Sec_Fetch_Site": "cross-site", "Sec_Fetch_Dest": "document"}
    assert (asked(web, "/", **link).status, asked(web, **link).status) == (200, 403)


def test_bad_requests_get_plain_refusals(web):
    assert asked(web, "/api/action", "action=scan", Content_Type="text/plain").status == 415
    assert asked(web, "/api/action").status == 405
    for body in (
        "{",
        "[]",
        '{"action": "explode"}',
        '{"action": "history"}',
        '{"action": "scan", "label": 5}',
        "[" * 5000,
    ):
        assert pressed(web, body).status == 400
    for path in ("/routes.py", "/..%2froutes.py", "/files/scan-000001/scan.json"):
        assert asked(web, path).status == 404
    assert "Traceback" not in web.log.read_text()


def test_a_token_is_needed_and_read_only_allows_no_action(tmp_path):
    (tmp_path / "token").write_text(f"\ufeff{TOKEN}\r\n")
    with Web(tmp_path, free_endpoint(), "--token-file", tmp_path / "token", "--read-only") as web:
        assert {asked(web, path).status for path in ("/", "/api/state", "/?token=wrong", "/?token=%ff")} == {401}
        welcome = asked(web, f"/?token={TOKEN}")
        cookie = welcome.getheader("Set-Cookie")
        assert (welcome.status, welcome.getheader("Location")) == (303, "./") and "HttpOnly" in cookie
        assert json.loads(asked(web, Cookie=cookie.split(";")[0]).text)["is_read_only"]
        assert "read-only" in pressed(web, Authorization=f"Bearer {TOKEN}").text
        assert TOKEN not in web.log.read_text()


def test_a_proxy_that_ulfd_was_not_told_of_lets_nobody_in(web):
    assert "--url" in asked(web, X_Forwarded_For="192.0.2.7").text


def test_a_refusal_names_the_rule_and_not_its_pattern(web):
    refusal = pressed(web, '{"action": "scan", "label": "a\\tb"}').text
    assert "Type it on one line" in refusal and "^" not in refusal
    assert asked(web, "/api/history?since=nan").status == asked(web, "/api/quality?days=x").status == 400


@pytest.mark.slow
def test_a_proxy_may_keep_its_prefix_and_give_its_own_host(tmp_path):
    (tmp_path / "token").write_text(TOKEN)
    options = "--url", "HTTPS://Lab.Example:443/meg/ulfd", "--token-file", tmp_path / "token"
    with Web(tmp_path, free_endpoint(), *options) as web:
        assert "https://lab.example/meg/ulfd/?token=" in web.log.read_text()
        assert asked(web, f"/meg/ulfd?token={TOKEN}").getheader("Location") == f"/meg/ulfd/?token={TOKEN}"
        known = {"Authorization": f"Bearer {TOKEN}"}
        assert {asked(web, f"{prefix}/main.js", **known).status for prefix in ("", "/meg/ulfd")} == {200}
        assert asked(web, "/meg/ulfd/api/state").status == 401
        assert pressed(web, Origin="https://lab.example", **known).status == 504
        assert pressed(web, Origin="https://lab.example:8443", **known).status == 403
    assert "such as https://" in command("web", "--url", "lab.example/ulfd", status=2).stderr


@pytest.mark.slow
def test_a_page_that_others_can_reach_makes_up_a_token(tmp_path):
    with Web(tmp_path, free_endpoint(), "--name", "console.example") as web:
        assert asked(web, "/", Host="console.example").status == 401
        assert asked(web, f"/{web.query}", Host="console.example").status == 303


@pytest.mark.slow
def test_a_short_token_or_a_taken_port_is_explained(web, tmp_path):
    (tmp_path / "token").write_text("secret")
    start = ["web", "--endpoint", free_endpoint(), "--port", web.port]
    assert "16 or more" in command(*start, "--token-file", tmp_path / "token", status=2).stderr
    assert "another --port" in command(*start, status=1).stderr
