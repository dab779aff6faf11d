"""clients/client.mjs in headless Chromium, in tabs that report at the same moment."""

import json
import os
import queue
import shutil
import subprocess
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

import ldp_udfs as ldp
from tests.stored import device_digest, protocol_fields

CLIENT = Path(__file__).parents[2] / "clients" / "client.mjs"
PROTOCOL, EARLIER = ldp.Protocol(1, 2**12, 1, 1024, 0), ldp.Protocol(1, 2, 1, 2, 0)
DAYS = 40
OPENER = f"""<script>
localStorage.setItem("ldpjoin:{device_digest(EARLIER)}", "3");
for (const tab of "ab") window.open(`/tab?${{tab}}`, "_blank", "noopener");
</script>"""
TAB = f"""<script type="module">
import {{ Client }} from "/client.mjs";
const [protocol, earlier] = {json.dumps([protocol_fields(x) for x in (PROTOCOL, EARLIER)])};
const [sent, terms] = [[], {{ maxEpsilon: 1, memory: localStorage }}];
try {{
  for (let day = 1; day <= {DAYS}; day++) {{
    const clock = () => day * 864e5;
    const client = await Client.load(protocol, {{ ...terms, renews: "day", clock }});
    await fetch("/together", {{ method: "POST" }});
    sent.push([...client.encode(await client.report(location.search))]);
  }}
  sent.push(await (await Client.load(earlier, terms)).report("x"));
  sent.push(Object.keys(JSON.parse(localStorage.getItem("ldpjoin:spent"))).length);
}} catch (error) {{
  sent.push(String(error));
}}
await fetch("/done", {{ method: "POST", body: JSON.stringify(sent) }});
</script>"""


@pytest.fixture
def site():
    together, results = threading.Barrier(2, timeout=60), queue.Queue()
    pages = {"/": OPENER, "/tab": TAB, "/client.mjs": CLIENT.read_text("utf-8")}

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            kind = "javascript" if self.path.endswith(".mjs") else "html"
            self.send_header("Content-Type", f"text/{kind}; charset=utf-8")
            self.end_headers()
            self.wfile.write(pages.get(self.path.partition("?")[0], "").encode())

        def do_POST(self):
            if self.path == "/done":
                results.put(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            else:
                together.wait()
            self.do_GET()

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/", results
        server.shutdown()


@pytest.mark.slow
def test_two_tabs_spend_once(site, tmp_path):
    if not (chromium := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("Chromium is not installed")
    flags = ["headless", "no-first-run", f"user-data-dir={tmp_path}", "remote-debugging-port=0"]
    flags += [f"disable-{x}" for x in ("gpu", "quic", "sync", "popup-blocking", "component-update")]
    flags += ["disable-background-networking", *(["no-sandbox"] if os.geteuid() == 0 else [])]
    url, results = site
    with subprocess.Popen([chromium, *(f"--{flag}" for flag in flags), url]) as browser:
        try:
            one, other = (results.get(timeout=120) for _ in range(2))
        finally:
            browser.terminate()
    assert one == other
    *reports, stored, entries = one
    assert (stored, entries) == ([1, 0, 1], DAYS)
    days = ldp.aggregate(list(map(bytes, reports * 2)), PROTOCOL, by="period")
    assert [sketch.reports for sketch in days.values()] == [1] * DAYS
