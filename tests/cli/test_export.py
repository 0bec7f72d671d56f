import shutil
from pathlib import Path

import pytest

from tests.io.test_saved import VERSION_1, edited


@pytest.fixture
def export(command):
    shutil.copy(VERSION_1, "fit.json")
    return lambda line="": command(f"export fit.json {line}")


def test_a_header_goes_to_a_file_or_to_stdout(export):
    assert export("-o star.h") == (0, "", "")
    header = Path("star.h").read_text()
    assert "void jb_metric(double rho, double zeta, double g[4])" in header and " * fit.json\n" in header
    assert export() == (0, header, "")
    renamed = export("--prefix sly")[1]
    assert "void sly_metric(" in renamed and "jb_" not in renamed


def test_an_invalid_fit_is_exported_with_a_warning(export, tmp_path):
    edited(tmp_path, lambda content: content.update(valid=False, status="outside_star"))
    status, out, err = export()
    assert status == 1 and "INVALID" in out and "INVALID" in err and "warning" not in err


@pytest.mark.parametrize(
    ("line", "message"),
    [("-o old.h", "exists"), ("-o fit.json --force", "is the input"), ("-o old.h -f --prefix 9lives", "prefix")],
)
def test_a_fault_is_named_and_nothing_is_lost(export, line, message):
    Path("old.h").write_text("mine")
    status, out, err = export(line)
    assert (status, out) == (2, "") and message in err
    assert Path("old.h").read_text() == "mine" and Path("fit.json").read_bytes() == VERSION_1.read_bytes()
