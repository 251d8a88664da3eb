"""Fetching the test data, from a server on loopback that is laid out as GitHub is."""

import hashlib
import shutil
import tarfile
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from types import SimpleNamespace

import fetch_test_data
import pytest

TABLE = {"ANTENNA/table.dat": b"stations", "table.dat": b"rows", "table.lock": b"lock"}
TABLES = ["tarred", "zipped", "loose"]


def sha256(data):
    return hashlib.sha256(data).hexdigest()


TABLE_SUM = sha256(
    f"{sha256(b'stations')}  ANTENNA/table.dat\n{sha256(b'rows')}  table.dat\n".encode()
)
LIST = f"""
[[source]]
repository = "owner/repo"
commit = "abc"
licence = "MIT"
[source.files]
"sky/plain.txt" = {{ path = "a model+.txt", sha256 = "{sha256(b"plain")}" }}
"sky/inner.txt" = {{ path = "set.tar.gz", member = "sky.txt", sha256 = "{sha256(b"inner")}" }}
"ms/tarred.ms.tar.gz" = {{ path = "set.tar.gz", sha256 = "{TABLE_SUM}" }}
"ms/zipped.ms.tar.gz" = {{ path = "set.zip", sha256 = "{TABLE_SUM}" }}
"ms/loose.ms.tar.gz" = {{ path = "data/other.ms", folder = true, sha256 = "{TABLE_SUM}" }}

[[source]]
licence = "MIT"
derived = "Converted."
files."real/made.txt".sha256 = "{sha256(b"made")}"
"""


def write(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)


@pytest.fixture
def site(tmp_path, monkeypatch):
    """`fetch(*options)` fills `data` from the files under `served`, and notes its `requests`."""
    served, tree, data = tmp_path / "served", tmp_path / "repo-abc", tmp_path / "data"
    raw = served / "owner/repo/raw/abc"
    write(raw, {"a model+.txt": b"plain"})
    write(tree / "data/other.ms", TABLE)
    write(tree, {"data/sky.txt": b"inner", "decoy.ms/table.dat": b"another table"})
    for form in ("gztar", "zip"):
        shutil.make_archive(raw / "set", form, tree / "data")
    shutil.make_archive(served / "owner/repo/archive/abc", "gztar", tmp_path, tree.name)
    (tmp_path / "list.toml").write_text(LIST)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    requests = []

    class Handler(SimpleHTTPRequestHandler):
        def log_message(self, *_):
            requests.append(self.path)

    with HTTPServer(("127.0.0.1", 0), partial(Handler, directory=served)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        url = f"http://127.0.0.1:{server.server_port}"

        def fetch(*options):
            words = [data, "--list", tmp_path / "list.toml", "--server", url, *options]
            return fetch_test_data.main(list(map(str, words)))

        yield SimpleNamespace(
            fetch=fetch, data=data, raw=raw, served=served, url=url, requests=requests
        )
        server.shutdown()


def test_each_kind_of_source_is_fetched_once(site, capsys):
    assert site.fetch() == 0
    assert "need --mirror: real/made.txt" in capsys.readouterr().err
    assert [(site.data / "sky" / f"{n}.txt").read_text() for n in ("plain", "inner")] == [
        "plain",
        "inner",
    ]
    for name in TABLES:
        with tarfile.open(site.data / "ms" / f"{name}.ms.tar.gz") as tar:
            found = {member.name: tar.extractfile(member).read() for member in tar}
        assert found == {f"{name}.ms/{path}": content for path, content in TABLE.items()}
    site.requests.clear()
    assert site.fetch() == 0 and site.requests == []


def test_a_changed_absent_or_damaged_source_stores_nothing_and_stops_no_other(site, capsys):
    (site.raw / "a model+.txt").write_text("changed")
    (site.raw / "set.zip").unlink()
    (site.raw / "set.tar.gz").write_bytes((site.raw / "set.tar.gz").read_bytes()[:100])
    assert site.fetch() == 1
    said = capsys.readouterr().err
    assert "plain.txt: its checksum is" in said and "set.zip: HTTP Error 404" in said
    assert [path.name for path in site.data.rglob("*.*")] == ["loose.ms.tar.gz"]


def test_a_mirror_gives_the_derived_files_and_mends_a_changed_one(site):
    site.fetch()
    write(shutil.copytree(site.data, site.served / "copy"), {"real/made.txt": b"made"})
    (site.data / "sky/plain.txt").write_text("edited")
    site.requests.clear()
    assert site.fetch("--check") == 1 and site.requests == []
    assert site.fetch("--mirror", f"{site.url}/copy") == 0
    assert site.requests == ["/copy/sky/plain.txt", "/copy/real/made.txt"]
    assert site.fetch("--check") == 0


def test_the_list_describes_the_test_data(public_data):
    entries = list(fetch_test_data.read_list(fetch_test_data.LIST))
    assert all(
        entry.derived or (entry.repository and entry.commit and entry.path) for entry in entries
    )
    present = [
        entry for entry in entries if not entry.derived or (public_data / entry.name).exists()
    ]
    assert [path.name for path in present if not fetch_test_data.is_good(path, public_data)] == []
