"""The proxy as seen by a client that is not ours."""

import filecmp
import random
import time

from checks import assert_unless_late
from lab.network import GATEWAY_V4
from policies import UNLIMITED, http_policy


def curl(testbed, daemon, target, *options):
    url = f"http://{GATEWAY_V4}:{daemon.ports.http}{target}"
    quietly = ["--disable", "--silent", "--show-error", "--noproxy", "*"]
    return testbed.clients.run("curl", *quietly, *options, url)


def test_curl_is_limited_on_one_connection(testbed):
    daemon = testbed.start_daemon(http_policy(2))
    line = "%{http_code} %{num_connects} %header{x-ratelimit-remaining}\n"

    output = curl(testbed, daemon, "/[1-3]", "--output", testbed.folder / "#1", "--write-out", line)

    assert output.splitlines() == ["200 1 1", "200 0 0", "429 0 0"]


def test_curl_gets_through_by_waiting_for_retry_after(testbed):
    daemon = testbed.start_daemon(http_policy(1, rate="1/s"))
    options = ["--retry", "1", "--output", testbed.folder / "#1", "--write-out", "%{http_code}\n"]

    started = time.monotonic()
    assert curl(testbed, daemon, "/[1-2]", *options).splitlines() == ["200", "200"]
    took = time.monotonic() - started

    refusals = daemon.metric("rlbpf_requests_total", action="limited")
    assert refusals <= 1
    assert_unless_late(refusals == 1, "both requests passed at once", took=took, within=1)


def test_curl_uploads_and_downloads_a_file(testbed):
    daemon = testbed.start_daemon(UNLIMITED)
    upload, download = testbed.folder / "upload", testbed.folder / "download"
    # Large enough for curl to send Expect: 100-continue.
    upload.write_bytes(random.Random(1).randbytes(2 << 20))

    curl(testbed, daemon, "/echo", "--fail", "--upload-file", upload, "--output", download)

    assert filecmp.cmp(upload, download, shallow=False)
