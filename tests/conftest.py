import os
import signal
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent

# A shell's background job starts with Ctrl-C ignored, and would pass that on to the processes
# under test.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def shared():
    """The folder of reference cases and public feeders.

    They belong to others, and are not in the project.
    """
    folder = Path(os.environ.get("EDSDP_SHARED", ROOT.parent / "shared")).resolve()
    if not (folder / "cases").is_dir():
        if "EDSDP_SHARED" in os.environ:
            pytest.fail(f"EDSDP_SHARED is {folder}, which has no reference cases")
        pytest.skip("the reference cases are not there: set EDSDP_SHARED to their folder")
    return folder
