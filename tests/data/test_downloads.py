"""Downloads, from a server on loopback."""

import bz2
import gzip
import hashlib
import os
import threading
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from helpers import ON_WINDOWS, load

from shufflevr import InputError
from shufflevr.data import catalogue

GOOD = b"1 1:1 2:1\n-1 1:2\n1 2:3.25\n"


@pytest.fixture
def server():
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            server.requests.append(self.path)
            self.send_response(server.status)
            self.send_header("Content-Length", str(server.length or len(server.body)))
            self.end_headers()
            self.wfile.write(server.body)

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        Handler.timeout = 1
        server.requests, server.status, server.body, server.length = [], 200, GOOD, None
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture(params=[hashlib.sha256(GOOD).hexdigest(), None], ids=["checksum", "shape only"])
def fetch(request, server, tmp_path, monkeypatch, own_cache):
    source = catalogue.Source("tiny", request.param)
    entry = catalogue.Entry(f"http://127.0.0.1:{server.server_port}/sets/", (source,), (3, 2))
    monkeypatch.setitem(catalogue.CATALOGUE, "tiny", entry)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    return lambda download=True: load(name="tiny", data_dir=tmp_path / "data", download=download)


def test_a_missing_file_is_fetched_once(fetch, server, tmp_path):
    assert list(fetch().train.y) == list(fetch().train.y) == [1, -1, 1]
    assert server.requests == ["/sets/tiny"] and (tmp_path / "data/tiny").read_bytes() == GOOD


@pytest.mark.parametrize(
    "reply",
    [
        {"body": b"<html>Please log in</html>"},
        {"body": GOOD[:-2], "length": len(GOOD)},
        {"body": GOOD[:17]},
        {"status": 404},
    ],
    ids=["web page", "connection cut", "file cut", "not found"],
)
def test_a_bad_download_is_never_kept(reply, fetch, server, tmp_path):
    vars(server).update(reply)
    with pytest.raises(InputError, match=r"could not be downloaded.*put it at .*data.tiny"):
        fetch()
    assert [file.name for file in (tmp_path / "data").iterdir() if file.suffix != ".lock"] == []


def test_offline_the_message_says_which_file_to_put_where(fetch, server):
    with pytest.raises(InputError, match=r"Fetch http://127.*/sets/tiny and put it at .*data.tiny"):
        fetch(download=False)
    assert server.requests == []


def test_a_mirror_may_pack_the_file_otherwise_and_the_umask_applies(fetch, server, tmp_path):
    server.body, before = gzip.compress(GOOD), os.umask(0o027)
    try:
        assert list(fetch().train.y) == [1, -1, 1]
    finally:
        os.umask(before)
    if not ON_WINDOWS:  # it has no such modes
        assert (tmp_path / "data/tiny").stat().st_mode & 0o777 == 0o640


def test_a_tls_failure_is_named_with_the_way_round_it(fetch, server, tmp_path):
    url = f"https://127.0.0.1:{server.server_port}/"  # where plain HTTP answers
    with pytest.raises(InputError, match=r"TLS failed \(.+\).*put it at"):
        load(name="tiny", url=url, data_dir=tmp_path / "data", download=True)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["covtype", "rcv1", "real_sim"])
def test_the_large_sets_with_stand_ins(name, server, shell, monkeypatch, no_figures):
    entry, server.body = catalogue.CATALOGUE[name], bz2.compress(GOOD.replace(b"-1", b"2"))
    keys = (
        f"dataset={name}",
        f"dataset.url=http://127.0.0.1:{server.server_port}",
        "download=true",
    )
    keys += ("data_dir=data", "tracking.enabled=false", "lr=0.1", "epochs=1")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    assert "not the published file" in shell.refused(*keys)  # for its shape
    (source,) = entry.sources
    if source.packed_md5:
        monkeypatch.setitem(catalogue.CATALOGUE, name, replace(entry, shape=(3, 2)))
        assert "not the published file" in shell.refused(*keys)
        source = replace(source, packed_md5=hashlib.md5(server.body).hexdigest())
    monkeypatch.setitem(catalogue.CATALOGUE, name, replace(entry, shape=(3, 2), sources=(source,)))
    assert "3 rows x 2 features" in shell.ok(*keys) and server.requests[-1] == f"/{source.name}"
