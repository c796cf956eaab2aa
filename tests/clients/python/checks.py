"""Assertions that show what they got."""

from contextlib import contextmanager


def equal(actual, expected):
    assert actual == expected, f"expected {expected!r:.300}, got {actual!r:.300}"


@contextmanager
def raises(kind, text=""):
    try:
        yield
    except kind as error:
        assert text in str(error), f"expected {text!r} in {error!r}"
    else:
        raise AssertionError(f"expected {kind.__name__}")
