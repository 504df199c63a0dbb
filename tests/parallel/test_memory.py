import pytest

from gofd_mpi import InputError
from gofd_mpi.parallel.memory import MemoryLimit, _cgroup_limits, format_size, parse_size


@pytest.mark.parametrize(
    ("text", "size"),
    [("4G", 2**32), ("1.5 gib", 3 * 2**29), ("500MB", 500 * 2**20), (2e9, 2 * 10**9), ("7", 7)],
)
def test_sizes(text, size):
    assert parse_size(text) == size


@pytest.mark.parametrize("text", ["", "0", "-1G", "1,5G", "G", "nan", float("inf"), "4 GG"])
def test_bad_sizes(text):
    with pytest.raises(InputError):
        parse_size(text)


def test_formatting():
    assert [format_size(n) for n in (12, 2**20, 1.5 * 2**30)] == ["12 B", "1 MB", "1.5 GB"]


@pytest.mark.mpi
@pytest.mark.parametrize(
    "environment",
    [{"SLURM_MEM_PER_NODE": "600"}, {"SLURM_MEM_PER_CPU": "200", "SLURM_CPUS_ON_NODE": "3"}],
)
def test_slurms_limit_is_shared_among_the_ranks_of_a_node(comm, monkeypatch, environment):
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    limit = MemoryLimit.of(comm)
    assert limit.per_rank == 600 * 2**20 / comm.size
    assert "SLURM" in limit.source


def test_cgroup_limits_of_both_versions_and_all_ancestors(tmp_path):
    files = {
        "job/memory.max": "1000\n",
        "job/step/memory.max": "max\n",
        "memory/old/memory.limit_in_bytes": "2000\n",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    membership = "0::/job/step\n4:memory:/old\n3:cpu,cpuacct:/job\n"
    assert sorted(_cgroup_limits(membership, tmp_path)) == [1000, 2000]
