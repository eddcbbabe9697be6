"""CURVE keys and the list of clients, on loopback."""

import os
import shutil

import pytest
from labtuner.drivers.zeromq.client import ZmqRig
from labtuner.drivers.zeromq.keys import make_keys
from zeromq_bench import ORIGINAL, bench_study, serving

from labtuner.errors import InputError, LinkError, RigError, StudyError

SERVER = {"rig.secret_key": "keys/server.key_secret", "rig.allowed_clients": "keys/clients"}
CLIENT = {"rig.secret_key": "keys/desk.key_secret", "rig.server_key": "keys/server.key"}
# The system reads this as 127.0.0.1, but the server does not, and so treats it as open to the network.
NOT_KNOWN_AS_LOOPBACK = "zmq://127.1:0"


@pytest.fixture
def folder(tmp_path):
    make_keys(tmp_path / "keys", ["desk"])
    make_keys(tmp_path / "other", ["desk"])
    return tmp_path


def test_beyond_loopback_the_server_needs_curve_and_a_list(folder):
    for keys, remedy in (
        ({}, "set rig.secret_key and rig.allowed_clients"),
        ({"rig.secret_key": "keys/server.key_secret"}, "without a list CURVE admits any client"),
        ({"rig.allowed_clients": "keys/clients"}, "needs the server's .key_secret"),
        (SERVER | {"rig.allowed_clients": "."}, "holds no .key file"),
    ):
        with pytest.raises(StudyError, match=remedy), serving(keys, url=NOT_KNOWN_AS_LOOPBACK, folder=folder):
            pass
    with serving(SERVER, url=NOT_KNOWN_AS_LOOPBACK, folder=folder) as bench:
        client = bench.client(CLIENT, folder=folder)
        client.connect()
        assert client.read() == ORIGINAL


def test_a_client_that_is_not_on_the_list_is_told_so(folder, caplog):
    with serving(SERVER, folder=folder) as bench:
        stranger = bench.client(CLIENT | {"rig.secret_key": "other/desk.key_secret"}, folder=folder)
        with pytest.raises(RigError, match="does not admit this client's key"):
            stranger.connect()
    assert not bench.rig.calls
    assert "Refused a client at 127.0.0.1" in caplog.text


@pytest.mark.parametrize(
    ("server", "client", "cause"),
    [
        (SERVER, CLIENT | {"rig.server_key": "other/server.key"}, "rig.server_key is not this server's key"),
        (SERVER, {}, "the server needs rig.secret_key and rig.server_key"),
        ({}, CLIENT, "runs without CURVE"),
    ],
)
def test_a_wrong_key_does_not_look_like_a_dead_server(folder, server, client, cause):
    with serving(server, folder=folder) as bench, pytest.raises(LinkError, match=cause):
        bench.client(client | {"rig.timeout_s": 0.15}, folder=folder).connect()
    assert not bench.rig.calls


def test_the_keys_of_an_opc_ua_link_are_not_taken_for_curve(folder):
    opcua = {"rig.certificate": "plc.crt", "rig.secret_key": "plc.pem", "rig.server_key": "plc.der"}
    with serving(opcua, folder=folder) as bench:
        assert bench.client(opcua, folder=folder).connect()
    for keys, url, remedy in (
        (opcua, NOT_KNOWN_AS_LOOPBACK, "is not a loopback address"),
        (opcua | {"rig.allowed_clients": "keys/clients"}, "zmq://127.0.0.1:0", "--secret-key"),
    ):
        with pytest.raises(StudyError, match=remedy), serving(keys, url=url, folder=folder):
            pass


def test_a_client_can_be_added_and_no_key_is_replaced(folder):
    before = {file: file.read_bytes() for file in (folder / "keys").rglob("*.key*")}
    with pytest.raises(InputError, match="no key is replaced"):
        make_keys(folder / "keys", ["laptop", "desk"])
    assert make_keys(folder / "keys", ["laptop"]) == [
        folder / "keys/laptop.key_secret",
        folder / "keys/clients/laptop.key",
    ]
    assert all(file.read_bytes() == content for file, content in before.items())
    with serving(SERVER, folder=folder) as bench:
        assert bench.client(CLIENT | {"rig.secret_key": "keys/laptop.key_secret"}, folder=folder).connect()


@pytest.mark.skipif(os.name == "nt", reason="Windows has no file modes")
def test_secret_keys_are_for_their_owner_alone(folder):
    assert [file.stat().st_mode & 0o777 for file in (folder / "keys").glob("*.key_secret")] == [0o600, 0o600]


@pytest.mark.parametrize("name", ["../up", "server", ""])
def test_a_client_name_must_make_a_file_name_of_its_own(tmp_path, name):
    with pytest.raises(InputError, match="cannot name a client"):
        make_keys(tmp_path, [name])


@pytest.mark.parametrize(
    ("content", "problem"),
    [
        (None, "cannot be read"),
        ("public", "holds only a public key"),
        (b"\xff\x00 not a key", "not a CURVE key file"),
        (b"public-key", "not a CURVE key file"),
        (b"public-key = a\nsecret-key = short", "not a CURVE key file"),
        (b"public-key = a\nsecret-key = " + b"#" * 40, "not a CURVE key file"),
        (b"public-key = a\nsecret-key = " + b"~" * 40, "not a CURVE key file"),
    ],
)
def test_a_bad_key_file_is_named(folder, content, problem):
    if content == "public":
        shutil.copy(folder / "keys/server.key", folder / "bad")
    elif content:
        (folder / "bad").write_bytes(content)
    with pytest.raises(StudyError, match=f"rig.secret_key: .*{problem}"):
        ZmqRig(bench_study(CLIENT | {"rig.secret_key": "bad"}, "zmq://127.0.0.1:5555", folder))
