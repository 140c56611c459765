import shutil

import h5py
from support import ROOT

import jaxhost


def test_the_status_says_whether_a_cell_is_contradicted(inline, tmp_path):
    path = tmp_path / "logistic.h5"
    jaxhost.scan("logistic", {"r": [2.5, 3.2]}, out=path).close()
    status, out, _ = inline("check", path)
    assert status == 0 and out.endswith("No cell is contradicted. All was judged in 2 of 2.\n")
    shutil.copy(path, spoilt := tmp_path / "spoilt.h5")
    with h5py.File(spoilt, "r+") as file:
        file["mean_x"][0] = 0.61
    status, out, _ = inline("check", spoilt, "--no-longer")
    assert status == 1 and "  r = 2.5\n    mean_x: stored 0.61; found 0.6\n" in out
    assert inline("check", tmp_path / "missing.h5")[0] == 2


def test_a_result_of_the_first_release_is_checked(inline):
    status, out, _ = inline("check", ROOT / "tests/store/version_1.h5", "--cells", 2, "--no-longer")
    assert status == 0 and out.startswith("Computed 2 cells again")
