"""The programs under Debian's own kernel. scripts/test-kernel runs this folder."""

import contextlib

import pytest

from fancastd.kernel import compiler, machine
from fancastd.kernel.objects import Objects

pytestmark = pytest.mark.kernel


def test_the_verifier_accepts_every_program():
    machine.require_kernel()
    image = compiler.compile_image()
    with contextlib.closing(Objects.load(image, image.programs)) as objects:
        assert set(objects.programs) == set(image.programs)
        assert {"tc_meadcast", "xdp_oasis", "tc_looped_edge"} <= set(objects.programs)


def test_bcc_makes_the_same_programs_here_as_on_the_host(monkeypatch, tmp_path):
    theirs = compiler.compile_image()
    monkeypatch.setattr(compiler, "CACHE", tmp_path)
    assert compiler.compile_image() == theirs
