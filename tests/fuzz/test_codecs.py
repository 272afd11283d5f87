"""The Python codecs under atheris. A crash leaves its input in the test's folder."""

import os
import subprocess
import sys
from pathlib import Path


def test_no_input_crashes_a_codec_or_a_sender(tmp_path, pytestconfig):
    seconds = pytestconfig.getoption("fuzz_seconds")
    flags = [f"-max_total_time={seconds:.0f}" if seconds else "-runs=6000", "-max_len=600"]
    flags += [f"-seed={pytestconfig.getoption('fuzz_seed')}"]
    done = subprocess.run(
        [sys.executable, "-m", "support.fuzz_codecs", tmp_path, *flags],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(Path(__file__).parents[1])},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr[-1500:]
    assert "Done " in done.stderr
    print(*done.stderr.splitlines()[-2:], sep="\n")
