"""The page in Chromium through a real nginx, which runs the example configuration on a free loopback port."""

import shutil
import socket
import ssl
import subprocess
from contextlib import closing, contextmanager
from http.client import HTTPSConnection

import pytest
from playwright.sync_api import expect

from conftest import ROOT
from control_room import CHROMIUM, Web, chromium
from rig import PATIENCE, until
from ulfd.remote.endpoints import free_endpoint

NGINX = shutil.which("nginx") or shutil.which("/usr/sbin/nginx")
pytestmark = [pytest.mark.slow, pytest.mark.skipif(not (CHROMIUM and NGINX), reason="it needs chromium and nginx")]
TOKEN = "0123456789abcdef0123"
expect.set_options(timeout=1000 * PATIENCE)


@contextmanager
def nginx(folder, port, page_port):
    certificate = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=lab.example"]
    files = ["-keyout", folder / "lab.example.key", "-out", folder / "lab.example.crt"]
    subprocess.run([*certificate, *files], check=True, capture_output=True)
    site = (ROOT / "config/nginx.conf").read_text().replace("/etc/ssl", str(folder))
    site = site.replace("listen 443", f"listen 127.0.0.1:{port}").replace(":5600", f":{page_port}")
    temporary = "".join(f"{kind}_temp_path {folder};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    whole = (
        f"daemon off; master_process off; pid {folder}/pid; events {{}} http {{ access_log off; {temporary}\n{site}}}"
    )
    (folder / "nginx.conf").write_text(whole)

    def listens():
        assert process.poll() is None, (folder / "nginx.log").read_text()
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with subprocess.Popen([NGINX, "-e", folder / "nginx.log", "-c", folder / "nginx.conf"]) as process:
        try:
            yield until(listens)
        finally:
            process.terminate()


def status_of(folder, port, path, body=None, **headers):
    trust = ssl.create_default_context(cafile=folder / "lab.example.crt")
    trust.check_hostname = False
    with closing(HTTPSConnection("127.0.0.1", port, timeout=60, context=trust)) as connection:
        headers = {"Host": f"lab.example:{port}", "Content-Type": "application/json"} | headers
        connection.request("POST" if body else "GET", path, body, headers)
        return connection.getresponse().status


def test_the_page_works_under_another_name_and_a_prefix_and_is_still_guarded(start_rig, simulator, tmp_path):
    rig, port = start_rig(simulator).idle(), int(free_endpoint().rpartition(":")[2])
    url = f"https://lab.example:{port}/ulfd/"
    (tmp_path / "token").write_text(TOKEN)
    with (
        Web(tmp_path, rig.endpoint, "--url", url, "--token-file", tmp_path / "token") as web,
        nginx(tmp_path, port, web.port),
        chromium() as browser,
    ):
        page, asked = browser.new_context(ignore_https_errors=True).new_page(), []
        page.on("request", lambda request: asked.append(request.url))
        assert page.goto(url).status == 401
        page.goto(f"{url}?token={TOKEN}")
        assert page.url == url
        expect(page.locator("#check")).to_have_attribute("aria-disabled", "false")
        page.locator("#check").click()
        expect(page.locator("#check-result")).to_contain_text("No problem")
        with page.expect_download() as download:
            page.get_by_role("link", name="as CSV").click()
        assert rig.status()["check"]["id"] in download.value.path().read_text("utf-8")
        assert all(address.startswith(url) for address in asked)
        [cookie] = page.context.cookies()
        assert (cookie["path"], cookie["secure"], cookie["httpOnly"]) == ("/ulfd", True, True)

        known, press = {"Authorization": f"Bearer {TOKEN}"}, ("/ulfd/api/action", '{"action": "calibrate"}')
        assert status_of(tmp_path, port, "/ulfd/api/state", **known) == 200
        assert status_of(tmp_path, port, *press) == 401
        assert status_of(tmp_path, port, *press, Origin="https://other.example", **known) == 403
        assert status_of(tmp_path, port, *press, Host="other.example", **known) == 403
    assert rig.client.history()["scans"] == []
