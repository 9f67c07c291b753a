"""Real mounts, where this user may make them."""

import subprocess
from contextlib import contextmanager

import pytest

from rig.brokers import program


class Mounts:
    def __init__(self):
        self._made = []

    def bind(self, disk, folder):
        self._mount(folder, "--bind", disk)

    def small_disk(self, folder, size):
        self._mount(folder, "-t", "tmpfs", "-o", f"size={size}", "tmpfs")

    def unmount(self, folder):
        """At once, as when a disk is pulled, whoever has a file open."""
        subprocess.run([program("umount"), "--lazy", folder], check=True)
        self._made.remove(folder)

    def _mount(self, folder, *source):
        folder.mkdir(parents=True, exist_ok=True)
        done = subprocess.run([program("mount"), *source, folder], capture_output=True, check=False)
        if done.returncode:
            pytest.skip("this user may not mount")
        self._made.append(folder)


@contextmanager
def mounting():
    mounts = Mounts()
    try:
        yield mounts
    finally:
        for folder in mounts._made[::-1]:
            mounts.unmount(folder)
