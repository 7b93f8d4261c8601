"""A request that is small on the wire takes little memory, whatever it repeats."""

import re
from pathlib import Path

import pytest
from grpc import StatusCode

from banks import error_of

SERVICE = "/client_centric_consistency.BankSystem/"
EMPTY_OPERATIONS = b"\x12\x00" * 1_000_000
# Field 3, packed, with a length of 2,000,000.
LONG_WRITE_SET = b"\x1a\x80\x89\x7a" + bytes(2_000_000)


def peak_mebibytes(process):
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(re.search(r"VmHWM:\s*(\d+)", status)[1]) >> 10


@pytest.mark.parametrize(
    ("call", "message", "cause"),
    [
        ("Batch", EMPTY_OPERATIONS, "too many operations"),
        ("Resolve", EMPTY_OPERATIONS, "too many operations"),
        ("MsgDelivery", LONG_WRITE_SET, "not an interface"),
    ],
    ids=["batch", "resolve", "write set"],
)
def test_a_million_entries_are_refused_in_little_memory(new_bank, call, message, cause):
    bank = new_bank(1).start_all()
    before = peak_mebibytes(bank.processes[1])
    error = error_of(bank.channel(1).unary_unary(SERVICE + call), message)
    assert error.code() == StatusCode.INVALID_ARGUMENT
    assert cause in error.details()
    grown = peak_mebibytes(bank.processes[1]) - before
    assert grown < 64
