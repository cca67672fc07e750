"""Planted general problems: none may be solved wrongly. See tests/wlcp_stress.py."""

import pytest
from wlcp_stress import tally


@pytest.mark.parametrize(("sparse", "seeds", "count"), [(False, 24, 1000), (True, 6, 200)])
def test_stress(report, sparse, seeds, count):
    found = tally(range(seeds), count, sparse)
    work = f"{found.total():,} planted general problems, {'sparse' if sparse else 'dense'}"
    details = f"{found['unsolved']} unsolved; {found['denied']} said to have no solution"
    report(work, f"{found['wrong']} wrong", "0 wrong", details)
    assert found["wrong"] == found["denied"] == 0
