"""Rows sharded over devices and processes. The programs are in sharded.py."""

import socket
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.processes import python

pytest.importorskip("jax")


def test_four_devices():
    assert "agreed" in python("-m", "tests.sharded", "devices")


def test_two_processes():
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    with ThreadPoolExecutor(2) as pool:
        texts = pool.map(lambda number: python("-m", "tests.sharded", "process", port, number), range(2))
        assert all("agreed" in text for text in texts)
