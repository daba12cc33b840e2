"""Windows and a read-only install are emulated here, on Linux."""

import os
import subprocess
import sys

import pytest

from conftest import ROOT, command, write_scan
from ulfd.formats.results.calibration_file import load_calibration, save_calibration

LIKE_WINDOWS = """
import errno, fcntl, os, signal, socket, sys, time
real_open, real_sync = os.open, os.fsync

def strict_open(path, *arguments, **options):
    if os.path.isdir(path):
        raise PermissionError(errno.EACCES, "Permission denied")
    return real_open(path, *arguments, **options)

def strict_sync(descriptor):
    if fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE == os.O_RDONLY:
        raise OSError(errno.EBADF, "Bad file descriptor")
    real_sync(descriptor)

import subprocess, asyncio
os.open, os.fsync = strict_open, strict_sync
sys.modules.update(fcntl=None, resource=None, pwd=None, termios=None)
del os.sched_getaffinity, os.fork, signal.SIGKILL, time.clock_gettime
"""
SCRIPT = """
import ulfd
with ulfd.Client(sys.argv[1]) as client:
    client.scan(timeout=120).save("a.nii.gz")
print(ulfd.load_calibration("calibration.json").model)
from ulfd.cli.main import main
for command in (["status"], ["history"], ["image", "--out", "b.nii"]):
    sys.argv = ["ulfd", *command, "--endpoint", client.endpoint]
    try:
        main()
    except SystemExit as end:
        assert not end.code
from ulfd.cli.files import print_calibration
print_calibration(ulfd.load_calibration("."))
"""
READ_ONLY = """
import tempfile
def refuse(*_, **__):
    raise PermissionError
tempfile.TemporaryFile = refuse
import numpy as np, ulfd_sim.pickup
from ulfd.sensors.helmets import built_in_helmet
from ulfd.sensors.profiles import profiles
print(profiles(built_in_helmet("neuromag306"), np.zeros((1, 3)), np.eye(3)).shape)
"""


def python(script, *arguments, folder, **environment):
    done = subprocess.run(
        [sys.executable, "-c", script, *arguments], cwd=folder, env=os.environ | environment, capture_output=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_a_control_room_script_runs_without_what_windows_lacks(start_rig, tmp_path, quick_calibration):
    rig = start_rig()
    endpoints = [rig.config["hardware"][device] for device in ("controller", "readout")]
    save_calibration(quick_calibration, tmp_path)
    with subprocess.Popen([sys.executable, ROOT / "examples/bridge.py", *endpoints]) as bridge:
        try:
            shown = python(LIKE_WINDOWS + SCRIPT, rig.idle().endpoint, folder=tmp_path, PYTHONIOENCODING="cp1252")
        finally:
            bridge.terminate()
    assert (tmp_path / "a.nii.gz").exists() and (tmp_path / "b.nii").exists()
    assert "(chi² = " in shown.decode("cp1252")


@pytest.mark.slow
def test_the_kernel_compiles_where_nothing_can_be_cached(tmp_path):
    assert python(READ_ONLY, folder=tmp_path).strip() == b"(306, 1)"


@pytest.mark.slow
def test_a_file_name_that_is_not_utf8(tmp_path, quick):
    scan = write_scan(tmp_path / "scan.mrd", quick.scan(15)).rename(tmp_path / os.fsdecode(b"p\xe4\xe4.mrd"))
    folder = tmp_path / os.fsdecode(b"\xf6")
    assert "Wrote" in command("calibrate", scan, "--array", "neuromag306", "--out", folder).stdout
    assert load_calibration(folder).scan == "p??.mrd"
    assert "Wrote" in command("report", folder).stdout
