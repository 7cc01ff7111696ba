"""The limits of a container, and sizes as users write them."""

import pytest

from tomoqml._runtime import machine

CGROUPS = {
    "version 2": {
        "membership": "0::/job/step",
        "job/memory.max": "123456789",
        "job/step/memory.max": "max",
        "job/step/cpu.max": "50000 100000",
    },
    "version 2, throttled": {
        "membership": "0::/job",
        "job/memory.max": "max",
        "job/memory.high": "123456789",
        "job/cpu.max": "100000 100000",
    },
    "version 1": {
        "membership": "5:memory:/job\n3:cpu,cpuacct:/job",
        "memory/job/memory.limit_in_bytes": "123456789",
        "cpu/cpu.cfs_quota_us": "-1",
        "cpu/cpu.cfs_period_us": "100000",
        "cpu/job/cpu.cfs_quota_us": "50000",
        "cpu/job/cpu.cfs_period_us": "100000",
    },
}


@pytest.mark.parametrize("version", CGROUPS)
def test_limits_of_a_container(version, tmp_path, monkeypatch):
    for name, text in CGROUPS[version].items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(machine, "_core_quotas", machine._core_quotas.__wrapped__)
    assert (machine.memory_limit(), machine.cpu_limit()) == (123456789, 1)


@pytest.mark.parametrize(
    ("text", "size"), [("600MB", 6e8), ("1.5 GiB", 1.5 * 2**30), ("2g", 2e9), (5e9, 5e9)]
)
def test_sizes(text, size):
    assert machine.parse_size(text) == size
