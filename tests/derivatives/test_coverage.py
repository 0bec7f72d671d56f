"""Every export, and every method of an exported class, is in the table of derivatives or has none to check.

The table itself checks that each entry calls what it claims to cover.
"""

from tests.derivatives.harness import public_code
from tests.derivatives.test_table import ENTRIES

WITHOUT_DERIVATIVES = {
    # These read or write files, or make text and pictures, from known values.
    *("load", "save", "read_star", "write_star", "read_eos", "read_atmosphere", "read_response", "example_star"),
    *("export_c", "eos.named", "plot", "report", "disc_image", "Diagnosis.explain", "FitResult.explain", "Star.check"),
    *("StarSequence.columns", "StarSequence.labels"),
    # These give whole numbers, truth values, or the frame in which the kernel works.
    *("FitResult.order", "Spacetime.n", "Surface.connected", "Surface.contains", "Prepared.centre", "Prepared.scale"),
}


def test_every_export_has_an_entry():
    covered, public = {name for entry in ENTRIES for name in entry.covers}, set(public_code())
    assert not public - covered - WITHOUT_DERIVATIVES, "Add an entry for these to a module entries_*.py."
    assert not WITHOUT_DERIVATIVES - public
