"""Limits and routes that depend on the query, a claim, or the method that a form names."""

from tokens import SECRET, bearer

pytest_plugins = ["proxy_rig"]

OK = {"status": 200}


def status_of(rig, line, *headers, body=""):
    lines = [f"{line} HTTP/1.1", "Host: a.test", f"Content-Length: {len(body)}", *headers, "", body]
    return rig.connect().ask("\r\n".join(lines).encode()).status


def test_a_plan_is_chosen_by_claim_and_a_route_by_any_value_of_a_parameter(rig):
    jwt = {"algorithms": "HS256", "hmac_secret": SECRET}
    limits = {"free": {"rate": "1/h", "unless": {"claims": {"plan": "pro"}}}}
    export = {"match": {"query": {"do": "export"}}, "jwt": jwt, "limits": "free", "respond": OK}
    rig.start(policy={"version": 1, "limits": limits, "routes": [export, {"respond": OK}]})
    free, pro = bearer(plan="free"), bearer(plan="pro")

    assert status_of(rig, "GET /?do=export", free) == 200
    assert status_of(rig, "GET /?do=list&do=export", free) == 429
    assert status_of(rig, "GET /?do=list", free) == 200
    assert status_of(rig, "GET /?do=export", pro) == 200


def test_a_method_in_a_form_meets_that_methods_limit(rig):
    limits = {"deletes": {"rate": "1/h", "when": {"methods": "DELETE"}}}
    routes = [{"limits": "deletes", "respond": OK}]
    rig.start(policy={"version": 1, "limits": limits, "routes": routes})
    form = "Content-Type: application/x-www-form-urlencoded"

    assert status_of(rig, "POST /", form, body="a=1&_method=delete") == 200
    assert status_of(rig, "POST /", form, body="a=1&_method=delete") == 429
    assert status_of(rig, "POST /", form, body="a=1") == 200
