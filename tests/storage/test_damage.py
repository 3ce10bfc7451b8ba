"""Files whose checksums hold, but whose parts do not fit together; and files that are not on a disk."""

import io
import json
import os
import threading
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import pytest

import socpkit
from socpkit import StorageError
from socpkit._results.limited_policy import LimitedFeedback

FILES = sorted((Path(__file__).parents[1] / "fixtures" / "format_1").glob("*.npz"))


def parts(file):
    with np.load(file) as archive:
        members = dict(archive)
    return members, json.loads(members["socpkit"].item())


def write(path, members, header):
    np.savez(path, **members | {"socpkit": np.array(json.dumps(header).encode())})


def shortened(file, at, axis):
    """The file, with one array a slice shorter and everything around it put right."""
    members, header = parts(file)
    record = header["records"][at]
    pool, start, size = members[record["pool"]], record["start"], int(np.prod(record["shape"]))
    array = np.delete(pool[start : start + size].reshape(record["shape"], order=record["order"]), 0, axis)
    members[record["pool"]] = np.concatenate([pool[:start], array.ravel(record["order"]), pool[start + size :]])
    record["shape"] = array.shape
    for later in header["records"][at + 1 :]:
        if later.get("pool") == record["pool"]:
            later["start"] -= size - array.size
    return members, header


def one_array_of_each_field(header):
    fields = {}
    for record in header["records"]:
        for name, value in record.get("fields", {}).items():
            for each in value if isinstance(value, list) else [value]:
                if isinstance(each, dict) and header["records"][each.get("record", -1)]["tag"] == "array":
                    fields[record["tag"], name] = each["record"]
    return fields


def fitted(solution, t, y):
    """Return the controls before any hard limits narrow them, or else the values. Neither takes the problem."""
    if solution._value_policy is not None:
        return solution.value(t, y)
    rule = solution._rule
    return rule.unclipped(t, y) if isinstance(rule, LimitedFeedback) else solution.policy(t, y)


@pytest.mark.parametrize("file", FILES, ids=lambda file: file.stem)
def test_an_array_of_the_wrong_size_is_refused_or_changes_no_control(file, tmp_path):
    whole, (_, header), refused = socpkit.load(file), parts(file), 0
    y = np.random.default_rng(0).normal(1, 1, (50, len(whole.state_names)))
    for field, at in one_array_of_each_field(header).items():
        for axis in np.flatnonzero(header["records"][at]["shape"]):
            write(tmp_path / "a.npz", *shortened(file, at, axis))
            try:
                loaded = socpkit.load(tmp_path / "a.npz")
            except StorageError:
                refused += 1
                continue
            assert all(np.array_equal(fitted(loaded, t, y), fitted(whole, t, y)) for t in whole.times), (field, axis)
    assert refused > 5


def test_an_array_that_has_slipped_in_its_pool_is_refused(tmp_path):
    members, header = parts(FILES[0])
    next(record for record in header["records"] if record["tag"] == "array" and record["start"])["start"] -= 1
    write(tmp_path / "a.npz", members, header)
    with pytest.raises(StorageError, match=r"corrupt.*sizes"):
        socpkit.load(tmp_path / "a.npz")


@pytest.mark.parametrize(
    ("member", "claimed", "held"), [("float64", 10**12, 8), ("float64", 2**23, 2**23), ("socpkit", 10**12, 8)]
)
def test_a_member_that_claims_or_inflates_to_too_much_is_refused_unread(member, claimed, held, tmp_path):
    members, _ = parts(FILES[0])
    np.savez(tmp_path / "a.npz", **{name: array for name, array in members.items() if name != member})
    np.lib.format.write_array_header_1_0(
        claim := io.BytesIO(), {"descr": "<f8", "fortran_order": False, "shape": (claimed,)}
    )
    with zipfile.ZipFile(tmp_path / "a.npz", "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr(f"{member}.npy", claim.getvalue() + bytes(8 * held))
    tracemalloc.start()
    try:
        with pytest.raises(StorageError, match="corrupt"):
            socpkit.load(tmp_path / "a.npz")
        assert tracemalloc.get_traced_memory()[1] < 2**23
    finally:
        tracemalloc.stop()


@pytest.mark.skipif(os.name != "posix", reason="needs a named pipe")
def test_a_solution_is_read_from_a_pipe(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    writer = threading.Thread(target=pipe.write_bytes, args=[FILES[0].read_bytes()], daemon=True)
    writer.start()
    assert socpkit.load(pipe).cost == socpkit.load(FILES[0]).cost
    writer.join()
