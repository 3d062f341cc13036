"""On generated configurations, nginx and the imported policy give each request the same status."""

import pytest

from nginx_generator import Generator

pytest_plugins = ["nginx_rig"]

SEEDS = range(16)


@pytest.mark.parametrize("seed", SEEDS)
def test_both_admit_the_same_requests(twins, seed):
    generator = Generator(seed)
    twins.start(generator.configuration())
    statuses = set(twins.agreed_statuses(generator.requests(150)))
    # Otherwise the seed would prove little.
    assert 200 in statuses
    assert statuses & {403, 429, 503}
