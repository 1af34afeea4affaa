import pytest


@pytest.fixture
def no_summary(monkeypatch):
    monkeypatch.setattr("lsnn_lightning.sweeps.picture.draw", lambda *_: None)
