"""A host whose clock jumps, as after a sleep. libfaketime shows that to one process only."""

import json
import time
from datetime import datetime
from pathlib import Path

import pytest

from programs import ENVIRONMENT, command, run

HOUR = 3_600


@pytest.mark.parametrize("hours_off", [-10, 10])
def test_payments_and_the_log_carry_the_time_that_the_clock_was_set_to(
    new_bank, tmp_path, monkeypatch, hours_off
):
    bank, offset = new_bank(1), tmp_path / "offset"
    offset.write_text(f"{hours_off * HOUR:+}")
    (library,) = Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1")
    with monkeypatch.context() as patch:
        patch.setitem(ENVIRONMENT, "LD_PRELOAD", str(library))
        patch.setitem(ENVIRONMENT, "FAKETIME_TIMESTAMP_FILE", str(offset))
        patch.setitem(ENVIRONMENT, "FAKETIME_NO_CACHE", "1")
        patch.setitem(ENVIRONMENT, "FAKETIME_DONT_FAKE_MONOTONIC", "1")
        bank.start_all("--log-format", "json")

    def customer(*words):
        return json.loads(run(command("customer", bank.file, *words)).stdout)

    def hours_ahead(moment):
        return round((datetime.fromisoformat(moment).timestamp() - time.time()) / HOUR)

    customer("deposit", 1)
    (tmp_path / "next").write_text("+0")
    (tmp_path / "next").replace(offset)
    customer("deposit", 2)

    assert [hours_ahead(line["time"]) for line in customer("statement")] == [hours_off, 0]
    assert customer("statement", "--since", "1h")[-1]["kind"] == "deposit"
    last_logged = (bank.directory / "branch-1.log").read_text().splitlines()[-1]
    assert hours_ahead(json.loads(last_logged)["timestamp"]) == 0
