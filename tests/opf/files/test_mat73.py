import random

import h5py
import numpy as np
import pytest

from polyopf.errors import InputError
from polyopf.opf.files import load_network

TABLES = ("bus", "gen", "branch", "gencost")


def put(group, name, array, kind):
    """MATLAB stores by columns, which HDF5 shows as the transpose."""
    node = group.create_dataset(name, data=np.array(array, ndmin=2).T, compression="gzip")
    node.attrs["MATLAB_class"] = np.bytes_(kind)
    return node


def put_text(group, name, text):
    return put(group, name, np.frombuffer(text.encode("utf-16-le"), "<u2"), "char")


@pytest.fixture
def saved(tmp_path):
    case, path = load_network("case9"), tmp_path / "new.mat"
    with h5py.File(path, "w", userblock_size=512) as file:
        mpc, contents = file.create_group("mpc"), file.create_group("#refs#")
        mpc.attrs["MATLAB_class"] = np.bytes_("struct")
        put(mpc, "baseMVA", 100.0, "double")
        put_text(mpc, "version", "2")
        for name in TABLES:
            put(mpc, name, getattr(case, name), "double")
        names = [[put_text(contents, key, text).ref] for key, text in (("a", "北京"), ("b", "b"))]
        put(mpc, "bus_name", np.array(names, h5py.ref_dtype), "cell")
        mpc.create_dataset("A", data=np.zeros(2, "u8")).attrs.update(MATLAB_empty=1)
        put(mpc, "z", np.zeros(1, [("real", float), ("imag", float)]), "double")
        links = mpc.create_group("links")
        links.attrs["MATLAB_sparse"] = 2
        links.update(data=[3.0, 2.0], ir=np.uint64([1, 0]), jc=np.uint64([0, 1, 1, 2]))
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    return path


def test_tables_names_and_sparse_fields(saved):
    network, case = load_network(saved), load_network("case9")
    for name in TABLES:
        np.testing.assert_array_equal(getattr(network, name), getattr(case, name))
    assert network.extra["bus_name"].tolist() == [["北京"], ["b"]]
    assert network.extra["links"].tolist() == [[0, 0, 2], [3, 0, 0]]
    assert "'z'" in network.warnings[0]


def test_a_link_to_another_file_is_not_followed(saved):
    other = saved.with_name("other.mat")
    other.write_bytes(saved.read_bytes())
    with h5py.File(saved, "r+") as file:
        file["mpc/more"] = h5py.ExternalLink(str(other), "/mpc/bus")
    with pytest.raises(InputError, match=r"damaged .* at /mpc/more"):
        load_network(saved)


def test_a_file_that_is_cut_off_is_refused(saved, read):
    data = saved.read_bytes()
    for cut in random.Random(1).sample(range(1, len(data)), 30):
        with pytest.raises(InputError, match=r"cut\.mat: .*(cut off|not a whole)"):
            read(data[:cut], "cut.mat")
