import hashlib
import socket
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rdata
from numpy.testing import assert_allclose

from skhdm import OLS, datasets
from skhdm.datasets import _download
from tests.helpers import cached


def test_toeplitz_has_the_papers_moments():
    X, y, coef = datasets.make_toeplitz_regression(
        40_000, return_coef=True, random_state=0
    )
    lags = np.abs(np.subtract.outer(np.arange(60), np.arange(60)))
    assert_allclose(np.cov(X.T), 0.9**lags, atol=0.03)
    assert np.var(y - X @ coef) == pytest.approx(3, rel=0.03)
    assert_allclose(coef, [9 * j**-0.99 for j in range(1, 13)] + [0] * 48)


def test_wage_gap_has_the_papers_shape_and_its_stated_coefficients():
    X, y, coef = datasets.make_wage_gap(return_coef=True, random_state=0)
    assert X.shape == (70_473, 123)
    assert X.filter(like="female").shape[1] == 62
    assert np.count_nonzero(coef) == 50
    intervals = OLS().fit(X, y).conf_int(0.99, joint=True, random_state=0)
    assert coef.between(intervals["lower"], intervals["upper"]).all()


@pytest.fixture
def server(tmp_path, monkeypatch):
    """Serves a small stand-in for AJR.rda on loopback."""
    source = tmp_path / "source.rda"
    rdata.write_rda(
        source, {"AJR": pd.DataFrame({"GDP": [1.0, 2.0], "Exprop": [3.0, 4.0]})}
    )
    content, done = source.read_bytes(), threading.Event()

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            server.requests.append(self.path)
            if server.mode == "missing":
                return self.send_error(404)
            self.send_response(200)
            self.end_headers()
            for _ in range(100 * (server.mode == "trickling")):
                if not done.wait(0.02):
                    self.wfile.write(b"x")
            self.wfile.write(content[:-1] if server.mode == "truncated" else content)

        def log_message(self, *args):
            pass

    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    server.mode, server.requests, server.home = "intact", [], tmp_path / "cache"
    server.handle_error = lambda *args: None
    threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
    monkeypatch.setattr(_download, "BASE_URL", f"http://127.0.0.1:{server.server_port}")
    monkeypatch.setitem(_download.SHA256, "AJR", hashlib.sha256(content).hexdigest())
    monkeypatch.setenv("SKHDM_DATA", str(server.home))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    yield server
    done.set()
    server.shutdown()
    server.server_close()


def test_a_file_is_downloaded_once(server):
    for _ in range(2):
        X, y = datasets.fetch_ajr(return_X_y=True)
    assert (X.to_dict("list"), y.tolist()) == ({"Exprop": [3.0, 4.0]}, [1.0, 2.0])
    assert server.requests == ["/AJR.rda"]
    assert [path.name for path in server.home.iterdir()] == ["AJR.rda"]


@pytest.mark.parametrize(
    ("mode", "message"),
    [("truncated", "wrong SHA-256"), ("missing", "404"), ("trickling", "timed out")],
)
def test_a_failed_download_leaves_nothing(server, mode, message):
    server.mode = mode
    with pytest.raises(OSError, match=message):
        datasets.fetch_ajr(timeout=0.3 if mode == "trickling" else 30)
    assert not server.home.exists()


def test_a_failed_write_leaves_nothing(server, monkeypatch):
    def fail_halfway(path, content):
        path.write_text("half")
        raise OSError("disk full")

    monkeypatch.setattr(Path, "write_bytes", fail_halfway)
    with pytest.raises(OSError, match="disk full"):
        datasets.fetch_ajr()
    assert list(server.home.iterdir()) == []


def test_offline_says_where_to_put_the_file(server, monkeypatch):
    with socket.socket() as unanswered:
        unanswered.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{unanswered.getsockname()[1]}"
        monkeypatch.setattr(_download, "BASE_URL", url)
        with pytest.raises(OSError, match=r"offline.*SKHDM_DATA"):
            datasets.fetch_ajr(timeout=5)
    with pytest.raises(FileNotFoundError, match="download_if_missing"):
        datasets.fetch_ajr(download_if_missing=False)


def test_a_damaged_cache_is_refused(server, tmp_path):
    (tmp_path / "AJR.rda").write_bytes(b"damaged")
    with pytest.raises(OSError, match="Delete it"):
        datasets.fetch_ajr(data_home=tmp_path)


def test_a_missing_extra_is_named(server, monkeypatch):
    monkeypatch.setitem(sys.modules, "rdata", None)
    with pytest.raises(ImportError, match="'datasets' extra"):
        datasets.fetch_ajr()


def test_blp_has_its_instruments():
    blp = cached(datasets.fetch_blp)
    assert blp.instruments.shape == (2217, 10)
    assert blp.augmented_instruments.shape == (2217, 48)
    log_odds = np.log(blp.frame["share"] / blp.frame["outshr"])
    assert np.corrcoef(blp.target, log_odds)[0, 1] == pytest.approx(1)
