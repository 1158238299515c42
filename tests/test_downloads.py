"""Named data sets, from a server on loopback."""

import hashlib
import threading
import time
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest

import zeusjax as zj
from zeusjax.inference import Limits, Uvlf
from zeusjax.inference.likelihoods import downloads

CONTENT = b"z m_uv phi sigma\n6 -20 1e-3 1e-4\n"


@pytest.fixture
def served(tmp_path, monkeypatch):
    """The file that the name "hst" downloads."""
    (tmp_path / "counts.txt").write_bytes(CONTENT)
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        source = downloads.Download("counts.txt", hashlib.sha256(CONTENT).hexdigest())
        monkeypatch.setitem(downloads.SOURCES, "hst", source)
        monkeypatch.setattr(downloads, "HOST", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("ZEUSJAX_CACHE", str(tmp_path / "cache"))
        monkeypatch.setattr(time, "sleep", lambda _: None)  # between tries
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("ZEUSJAX_DATA", raising=False)
        yield tmp_path / "counts.txt"
        server.shutdown()


def test_downloads_once(served):
    assert Uvlf("hst").value.tolist() == [1e-3]
    served.unlink()
    assert Uvlf("hst").value.tolist() == [1e-3]


def test_a_failed_download_is_tried_again(served, monkeypatch):
    served.unlink()
    monkeypatch.setattr(time, "sleep", lambda _: served.write_bytes(CONTENT))
    assert Uvlf("hst").value.tolist() == [1e-3]


def test_a_cache_that_cannot_be_written_is_not_needed(served, monkeypatch):
    monkeypatch.setenv("ZEUSJAX_CACHE", str(served / "below a file"))
    assert Uvlf("hst").value.tolist() == [1e-3]


def test_changed_file_is_refused_and_not_kept(served):
    served.write_bytes(CONTENT.replace(b"1e-3", b"2e-3"))
    with pytest.raises(zj.InputError, match="expected hash"):
        Uvlf("hst")
    assert not list((served.parent / "cache" / "data").iterdir())


def test_failure_names_the_variable_that_replaces_the_download(served, tmp_path, monkeypatch):
    (tmp_path / "mine").mkdir()
    served.rename(tmp_path / "mine" / served.name)
    with pytest.raises(zj.InputError, match=r"HTTP 404.*name that folder in ZEUSJAX_DATA"):
        Uvlf("hst")
    monkeypatch.setenv("ZEUSJAX_DATA", str(tmp_path / "mine"))
    assert Uvlf("hst").value.tolist() == [1e-3]


@pytest.mark.parametrize("name", ["hera2026", "mertens2025"])
def test_limits_are_downloaded_by_name(served, monkeypatch, name):
    content = b"data: {z: [9], k: [0.2], delta_squared: [800]}"
    served.write_bytes(content)
    source = downloads.Download(served.name, hashlib.sha256(content).hexdigest())
    monkeypatch.setitem(downloads.SOURCES, name, source)
    assert Limits(name).variance.tolist() == [400**2]


@pytest.mark.parametrize("name", downloads.SOURCES)
def test_hashes_are_those_of_the_public_files(observations, name):
    content = downloads.named_or_source(name, name).read_bytes()
    assert hashlib.sha256(content).hexdigest() == downloads.SOURCES[name].sha256
