"""A program written against one release works with every later one."""

from tests.interface.surface import released, surface


def test_nothing_released_is_gone_or_changed():
    assert sorted(released() - surface()) == []


def test_everything_public_is_on_record():
    assert sorted(surface() - released()) == [], "run: python -m tests.interface.surface"
