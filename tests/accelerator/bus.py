"""Watch what would cross the bus between the host and an accelerator, on a CPU or on a card."""

import ctypes
import math
import re
from contextlib import contextmanager
from dataclasses import dataclass

import jax
import numpy as np
import pytest
from jax._src.array import ArrayImpl

# The place of `tp_as_buffer` among the pointers of a type, in CPython's `PyTypeObject`.
_BUFFER_SLOT = 20


@dataclass
class Traffic:
    sent: int = 0  # bytes
    fetched: int = 0
    waits: int = 0  # reads of an array that did not yet exist at the last wait


@contextmanager
def _without_buffers():
    """On a CPU NumPy reads JAX's arrays in place and unseen. A card's arrays must be asked."""
    slot = (ctypes.c_void_p * (_BUFFER_SLOT + 1)).from_address(id(ArrayImpl))
    usual, slot[_BUFFER_SLOT] = slot[_BUFFER_SLOT], None
    try:
        yield
    finally:
        slot[_BUFFER_SLOT] = usual


@contextmanager
def _counting_fetches(traffic):
    fetch, ready = ArrayImpl._value.fget, {}

    def counted(array):
        if array._npy_value is None:  # a card's array keeps its copy on the host
            traffic.fetched += array.nbytes
            if id(array) not in ready:
                traffic.waits += 1
                ready.clear()
                ready.update({id(x): x for x in jax.live_arrays()})
            array._npy_value = fetch(array)
        return array._npy_value

    with pytest.MonkeyPatch.context() as patch, _without_buffers():
        patch.setattr(ArrayImpl, "_value", property(counted))
        yield


def _bytes_in(log):
    arrays = re.findall(r"host-to-device transfer: aval=\w+\((\w+)\[([\d,]*)\]", log)
    lengths = ([int(x) for x in shape.split(",") if x] for _, shape in arrays)
    return sum(
        np.dtype(kind).itemsize * math.prod(x) for (kind, _), x in zip(arrays, lengths, strict=True)
    )


@contextmanager
def watching(capfd):
    """The ``Traffic`` of a block. JAX logs what is sent, and pytest's ``capfd`` reads that."""
    traffic = Traffic()
    capfd.readouterr()
    jax.config.update("jax_transfer_guard_host_to_device", "log_explicit")
    try:
        with _counting_fetches(traffic):
            yield traffic
    finally:
        jax.config.update("jax_transfer_guard_host_to_device", None)
    traffic.sent = _bytes_in(capfd.readouterr().err)
