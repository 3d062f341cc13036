"""`rlbpf reload`, which does what SIGHUP does and tells how it went."""

import json

from lab.cli import policy_text, rlbpf
from policies import http_policy

pytest_plugins = ["proxy_rig"]

BAD_POLICY = "version: 1\nlimits: {a: {rate: fast}}\n"


def served(rig):
    return rig.connect_tls().socket.getpeercert(binary_form=True)


def test_the_new_policy_is_in_force_when_it_returns(testbed):
    daemon = testbed.start_daemon(http_policy(9))
    daemon.policy_file.write_text(policy_text(http_policy(1)))

    assert json.loads(daemon.control("reload", "--json").stdout)["revision"] == 2
    assert testbed.client(daemon).statuses(2) == [200, 429]
    assert daemon.control("reload").stdout == "reloaded; revision 2 is in force\n"


def test_a_bad_policy_fails_it_but_the_certificate_is_renewed(rig):
    daemon = rig.start()
    daemon.policy_file.write_text(BAD_POLICY)
    rig.certificate.renew()

    result = daemon.control("reload", check=False)

    assert result.returncode == 1
    assert "revision 1 stays in force" in result.stderr
    assert f"{daemon.policy_file}:2" in result.stderr
    assert daemon.metric("rlbpf_policy_reload_failed") == 1
    assert served(rig) == rig.certificate.der


def test_a_bad_key_fails_it_but_the_policy_is_applied(rig):
    daemon = rig.start()
    daemon.policy_file.write_text(policy_text(http_policy(1)))
    rig.certificate.key_file.write_text("garbage")

    result = daemon.control("reload", check=False)

    assert result.returncode == 1
    assert f"cannot use {rig.certificate.key_file}" in result.stderr
    assert daemon.status()["policy"]["revision"] == 2


def test_certificates_alone_leave_an_applied_policy(rig):
    daemon = rig.start()
    daemon.apply(http_policy(1))
    rig.certificate.renew()

    assert "revision 2" in daemon.control("reload", "--certificates").stdout
    assert served(rig) == rig.certificate.der


def test_the_config_file_names_the_socket_unless_a_flag_does(testbed):
    daemon = testbed.start_daemon(http_policy(9))
    config = testbed.folder / "rlbpf.conf"

    config.write_text(f"control = {daemon.control_socket}\n")
    assert "revision 1" in rlbpf("reload", "--config", config).stdout

    config.write_text(f"control = {testbed.folder}/none.sock\n")
    assert "revision 1" in daemon.control("reload", "--config", config).stdout

    config.write_text("contrl = x\n")
    refused = rlbpf("reload", "--config", config, check=False)
    assert refused.returncode == 2
    assert f"{config}:1" in refused.stderr
