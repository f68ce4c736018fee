"""What becomes of a test whose published data are missing."""

import pytest
from helpers import ROOT, published


def outcome():
    with pytest.raises((pytest.skip.Exception, pytest.fail.Exception)) as raised:
        published("no-such-file.json")
    assert "needs ../shared/data/published/no-such-file.json" in str(raised.value)
    return raised.type


def test_it_skips_on_hosted_ci(monkeypatch):
    monkeypatch.setenv("CI", "true")
    monkeypatch.delenv("COUNTSIG_REQUIRE_SHARED", raising=False)
    assert outcome() is pytest.skip.Exception


def test_it_fails_where_the_data_are_required(monkeypatch):
    monkeypatch.delenv("CI", raising=False)
    monkeypatch.setenv("COUNTSIG_REQUIRE_SHARED", "1")
    assert outcome() is pytest.fail.Exception


def test_the_requirement_reaches_the_tests():
    assert "\nexport COUNTSIG_REQUIRE_SHARED=1\n" in (ROOT / ".ci" / "run").read_text()
    assert "\npass_env = CI, COUNTSIG_REQUIRE_SHARED\n" in (ROOT / "tox.ini").read_text()
