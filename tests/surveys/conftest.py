import pytest

import jaxsurv


@pytest.fixture(autouse=True)
def padded_less():
    """These tests make thousands of passes over tiny samples."""
    with jaxsurv.many_calls():
        yield
