"""The few names of other libraries that have no public form. A new version that drops one fails here, by name."""

import numpy as np
import scipy.io
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing


def test_xarray_indexes_a_backends_array_lazily_and_says_what_is_in_memory():
    asked = []

    class Counting(BackendArray):
        shape, dtype = (5,), np.dtype(int)

        def __getitem__(self, key):
            return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self.read)

        def read(self, key):
            asked.append(key)
            return np.arange(5)[key]

    lazy = xr.Variable("shot", indexing.LazilyIndexedArray(Counting()))[1:3]
    assert (asked, lazy._in_memory, xr.Variable("shot", [1])._in_memory) == ([], False, True)
    assert lazy.values.tolist() == [1, 2]


def test_scipy_lists_the_attributes_of_a_netcdf3_file(tmp_path):
    with scipy.io.netcdf_file(tmp_path / "old.nc", "w") as file:
        file.createDimension("time", 1)
        file.title, file.createVariable("time", "d", ("time",)).units = "a", "s"
    with scipy.io.netcdf_file(tmp_path / "old.nc", mmap=False) as file:
        assert (file._attributes, file.variables["time"]._attributes) == ({"title": b"a"}, {"units": b"s"})
