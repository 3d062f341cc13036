"""On configurations as people write them, nginx and the imported policy admit the same requests."""

import re
import select
import time
from contextlib import ExitStack, closing

import pytest

from lab.cli import REPOSITORY
from lab.network import GATEWAY_V4
from lab.waiting import TIMEOUT
from nginx_idioms import FIRST, FREE, IDIOMS, ONE, SECOND, site, zone
from nginx_rig import Ask, import_policy
from wire import Wire, request

pytest_plugins = ["nginx_rig"]


def assert_statuses(twins, steps):
    asks = [ask for ask, statuses in steps for _ in statuses]
    assert twins.agreed_statuses(asks) == [status for _, statuses in steps for status in statuses]


@pytest.mark.parametrize("idiom", IDIOMS)
def test_both_admit_the_same_requests(twins, idiom):
    http, steps = IDIOMS[idiom]
    twins.start(http)
    assert_statuses(twins, steps)


def test_the_manuals_example_is_what_the_import_prints(tmp_path, monkeypatch):
    page = (REPOSITORY / "docs" / "nginx.md").read_text()
    config, policy = re.search(r"```nginx\n(.*?)```.*?```yaml\n(.*?)```", page, re.S).groups()
    (tmp_path / "site.conf").write_text(config)
    monkeypatch.chdir(tmp_path)

    assert import_policy("site.conf").stdout == policy


def test_a_dump_is_imported(twins):
    folder = twins.nginx.folder
    (folder / "sites").mkdir()
    for name, settings in (("2.conf", "server_name a.test;"), ("1.conf", "include limits;")):
        text = site(settings + " location / { PASS }")
        (folder / "sites" / name).write_text(twins.spelled_out(text))
    (folder / "limits").write_text(f"# configuration file {folder}/main.conf:\nlimit_req zone=a;")
    (folder / "office").write_text(f"{SECOND} 0;\n")
    http = """geo $limited { default 1; include office; }
              map $limited $key { 1 $binary_remote_addr; } include sites/*.conf;"""
    twins.start(http + zone(key="$key"), from_dump=True)
    other = Ask(host="other.test")
    exempt = Ask(host="other.test", source=SECOND)
    assert_statuses(twins, [(other, ONE), (Ask(), FREE), (exempt, FREE)])


def send(twins, cleanup, port, target="/"):
    wire = Wire(twins.testbed.clients.connect(GATEWAY_V4, port, FIRST))
    return cleanup.enter_context(closing(wire)).send(request(target=target))


@pytest.mark.parametrize(
    ("terms", "answered"),
    [("burst=3", [200, 503, 503]), ("burst=3 delay=2", [200, 200, 200, 503, 503])],
)
def test_the_same_number_pass_wait_and_are_refused(twins, terms, answered):
    twins.start(zone() + site(f"location / {{ limit_req zone=a {terms}; PASS }}"))
    for port in twins.ports:
        with ExitStack() as cleanup:
            wires = [send(twins, cleanup, port) for _ in range(6)]
            pending = {wire.socket: wire for wire in wires}
            statuses = []
            patience = TIMEOUT
            while ready := select.select(pending, [], [], patience)[0]:
                statuses += [pending.pop(each).message().status for each in ready]
                patience = TIMEOUT if len(statuses) < len(answered) else 0.1
            assert sorted(statuses) == answered, port


def test_those_that_wait_pass_at_the_rate(twins):
    http = "limit_req_zone $binary_remote_addr zone=a:1m rate=20r/s;"
    twins.start(http + site("location / { limit_req zone=a burst=3; PASS }"))
    for port in twins.ports:
        with ExitStack() as cleanup:
            started = time.monotonic()
            wires = [send(twins, cleanup, port) for _ in range(4)]
            assert [wire.message().status for wire in wires] == [200] * 4, port
            assert time.monotonic() - started > 2 / 20, port


def test_limit_conn_admits_the_same_number_in_flight(twins):
    http = "limit_conn_zone $binary_remote_addr zone=c:1m; limit_conn_status 429;" + site(
        """proxy_buffering off; limit_conn c 2; location / { PASS }
           location /wide { limit_conn c 3; PASS }"""
    )
    twins.start(http)
    with ExitStack() as cleanup:
        assert_statuses(twins, [(Ask("/wide"), FREE)])
        for port in twins.ports:
            held = [send(twins, cleanup, port, "/held").head().status for _ in range(3)]
            assert held == [200, 200, 429], port
        assert_statuses(twins, [(Ask(), [429]), (Ask("/wide"), [200]), (Ask(source=SECOND), [200])])


@pytest.mark.parametrize(
    "line",
    [
        "location /slow { limit_rate 10k; }",
        "location ~ ^/(?!open) { limit_req zone=a; }",
        "location /own { set $mine $arg_a; limit_req zone=mine; }",
        "location /try { limit_req_dry_run on; limit_req zone=a; limit_req zone=b; }",
        "location /lua { access_by_lua_block { limit('}') } }",
        "location /old { limit_req zone=a; rewrite ^ /new last; }",
        "location /shut { limit_req zone=a; limit_req_status 444; }",
        "location /page { limit_req zone=a; error_page 503 =429 /busy.html; }",
    ],
)
def test_what_is_not_carried_over_is_named_with_its_place(tmp_path, line):
    (tmp_path / "site.conf").write_text(f"location / {{ limit_req zone=a; }}\n\n{line}\n")
    main = tmp_path / "nginx.conf"
    zones = zone() + zone("b") + zone("mine", "$mine")
    main.write_text(f"http {{ {zones} server {{ include site.conf; }} }}")

    assert f"{tmp_path}/site.conf:3" in import_policy(main).stderr
