"""The monitor against OPC UA servers on loopback, seen from the server's side too."""

import asyncio
import datetime
import gc
import json
import logging
import os
import signal
import subprocess
import sys
import threading
import time
import weakref

import numpy as np
import pytest
import tomlkit

import ftcopt
from ftcopt import InputError
from ftcopt.cli import main
from tests.monitoring.live.rig import LAG, NODES, lag

pytest.importorskip("asyncua")
from asyncua import Server, ua  # noqa: E402
from asyncua.common.callback import CallbackType  # noqa: E402
from asyncua.crypto import cert_gen  # noqa: E402
from asyncua.crypto.permission_rules import User, UserRole  # noqa: E402
from asyncua.crypto.security_policies import SecurityPolicyNone  # noqa: E402
from asyncua.server.uaprocessor import UaProcessor  # noqa: E402
from cryptography import x509  # noqa: E402
from cryptography.hazmat.primitives import serialization as forms  # noqa: E402

from ftcopt.monitoring.live import client, server  # noqa: E402
from ftcopt.monitoring.live.access import PREFIX, Access  # noqa: E402
from ftcopt.monitoring.live.settings import Monitoring  # noqa: E402

USER, PASSWORD, PHRASE = "operator-7731", "pa55/w@rd-ü-9218", "phrase-4406"
# No test waits this long unless it fails.
PATIENCE = 300
Policy = ua.SecurityPolicyType


@pytest.fixture(scope="module", autouse=True)
def _no_collection():
    """A server builds so many objects that collecting would take half of its time."""
    gc.disable()
    yield
    gc.enable()


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    folder = tmp_path_factory.mktemp("keys")
    for name in ("server", "client"):
        key, uri = cert_gen.generate_private_key(), x509.UniformResourceIdentifier(f"urn:{name}")
        made = cert_gen.generate_self_signed_app_certificate(key, name, {}, [uri], [])
        lock = forms.BestAvailableEncryption(PHRASE.encode())
        secret = key.private_bytes(forms.Encoding.PEM, forms.PrivateFormat.PKCS8, lock)
        (folder / f"{name}.der").write_bytes(made.public_bytes(forms.Encoding.DER))
        (folder / f"{name}.pem").write_bytes(secret)
    (folder / "password").write_text(PASSWORD + "\n", encoding="utf-8")
    return folder


class Plant:
    """A server that lets anybody write. ``script(n)`` gives the level for the n-th read."""

    def __init__(self, keys):
        self.loop, self.port, self.script, self.reads, self.users = (
            asyncio.new_event_loop(),
            0,
            None,
            0,
            [],
        )
        threading.Thread(target=self.loop.run_forever, daemon=True).start()
        self.do(self.build(keys))
        self.do(self.server.start())
        self.port = self.server.bserver.port
        self.url = f"opc.tcp://127.0.0.1:{self.port}"

    def do(self, work):
        return asyncio.run_coroutine_threadsafe(work, self.loop).result(PATIENCE)

    def get_user(self, _, username=None, password=None, certificate=None):
        self.users.append(username)
        known = username is None or (username, password) == (USER, PASSWORD)
        return User(role=UserRole.Admin) if known else None

    async def build(self, keys):
        self.server = own = Server(user_manager=self)
        await own.init()
        own.set_endpoint("opc.tcp://127.0.0.1:0")
        await own.load_certificate(keys / "server.der")
        await own.load_private_key(keys / "server.pem", PHRASE)
        secure = [Policy.Basic256Sha256_Sign, Policy.Basic256Sha256_SignAndEncrypt]
        own.set_security_policy(
            [Policy.NoSecurity, Policy.Aes256Sha256RsaPss_SignAndEncrypt, *secure]
        )
        await own.register_namespace("urn:test:plant")
        self.x = await own.nodes.objects.add_variable(ua.NodeId("LT;101", 2), "2:x", 1.0)
        self.u = await own.nodes.objects.add_variable(ua.NodeId(7, 2), "2:u", 1.0)
        await self.x.set_writable(), await self.u.set_writable()
        own.subscribe_server_callback(CallbackType.PreRead, self.before_read)

    async def before_read(self, event, _):
        if event.is_external and event.request_params.NodesToRead[0].NodeId == self.x.nodeid:
            self.reads += 1
            value = self.script(self.reads) or reading(1 + 0.01 * (-1) ** self.reads)
            self.server.iserver.aspace[self.x.nodeid].attributes[13].value = value

    async def cut(self):
        self.server.bserver._server.close()
        self.server.bserver.cleanup_task.cancel()
        for transport in list(self.server.iserver.asyncio_transports):
            transport.abort()


def reading(number, status=0, age=0):
    stamp = datetime.datetime.now(datetime.UTC) - datetime.timedelta(seconds=age)
    return ua.DataValue(ua.Variant(number), ua.StatusCode(status), stamp)


@pytest.fixture(scope="module")
def running(keys):
    made = Plant(keys)
    yield made
    made.do(made.server.stop())
    made.loop.call_soon_threadsafe(made.loop.stop)


@pytest.fixture(autouse=True)
def _no_credentials(monkeypatch):
    for name in [name for name in os.environ if name.startswith(PREFIX)]:
        monkeypatch.delenv(name)


@pytest.fixture
def plant(running, monkeypatch):
    """Its ``asked`` holds the kind of each request that arrives, with the channel's security."""
    running.script, running.reads, running.users, running.asked = lambda _: None, 0, [], set()
    process = UaProcessor._process_message

    async def noting(self, kind, *rest):
        name = ua.ObjectIdNames[kind.Identifier].partition("Request")[0]
        running.asked.add((name, self._connection.security_policy.Mode.name))
        return await process(self, kind, *rest)

    monkeypatch.setattr(UaProcessor, "_process_message", noting)
    return running


def watched(plant, out, until, **settings):
    """Monitor until ``until(events)``. A crowded machine may cause no lateness."""
    events, stop = [], threading.Event()
    table = {"nodes": NODES, "late_after": {"x": 1000, "u": 1000}} | settings

    def check(label, share):
        if until(events):
            stop.set()

    study = lag(monitor=table, sample_time=0.02)
    results = ftcopt.monitor(
        study, plant.url, out, PATIENCE, on_event=events.append, stop=stop, progress=check
    )
    assert stop.is_set()
    return results["replay"], events


def kinds(events, without=("gap", "behind", "other-step", "restart")):
    return [event["kind"] for event in events if event["kind"] not in without]


def has_sampled(out):
    return lambda _: (out / "summary.json").exists()


def test_it_only_reads_and_takes_only_good_and_timely_values(plant, tmp_path):
    codes = ua.StatusCodes
    wrong = [
        reading(77.0, codes.BadSensorFailure),
        reading(77.0, codes.UncertainLastUsableValue | 0x0400),
        reading("77"),
        reading(77.0, age=5000),
    ]
    plant.script = lambda n: wrong[n // 2 % 4] if n % 2 == 0 else None
    result, events = watched(plant, tmp_path, lambda seen: kinds(seen).count("restored") > 4)
    said = {event["reason"].partition(": it is")[0]: event["kind"] for event in events}
    assert said.items() >= {
        ("the quality of x is BadSensorFailure", "bad-quality"),
        ("the quality of x is UncertainLastUsableValue", "uncertain-quality"),
        ("the quality of x is Bad: not a finite number", "bad-quality"),
        ("the value of x is late", "late"),
    }
    assert np.nanmax(result["x.measured"]) < 1.1 and "alarm" not in kinds(events)
    assert {name for name, _ in plant.asked} == {
        *("CreateSession", "ActivateSession", "Read", "CloseSession")
    }
    stored = ftcopt.load_results(tmp_path)["replay"]
    assert sorted(kinds(stored.events())) == sorted(kinds(events))
    np.testing.assert_array_equal(stored["estimator.x"], result["estimator.x"])
    assert json.loads((tmp_path / "status.json").read_text())["state"] == "stopped"
    assert "The monitor has stopped" in (tmp_path / "status.html").read_text()


def test_its_client_cannot_write_even_if_it_is_told_to(plant):
    async def attempts():
        async with client.ReadOnlyClient(Access(plant.url)) as own:
            node = own.get_node(plant.u.nodeid)
            for attempt in (
                lambda: node.write_value(5.0),
                lambda: node.call_method(ua.NodeId(1, 2)),
                lambda: node.add_variable(2, "new", 1.0),
                lambda: own.uaclient.delete_nodes(ua.DeleteNodesParameters()),
            ):
                with pytest.raises(client.Forbidden):
                    await attempt()
            return await node.read_value()

    assert asyncio.run(attempts()) == 1
    assert {name for name, _ in plant.asked} <= {
        *("CreateSession", "ActivateSession", "Read", "CloseSession")
    }


def test_it_reports_a_lost_connection_and_makes_another(plant, tmp_path):
    done = set()

    def until(events):
        told = kinds(events)
        if "connected" in told and not done:
            done.add(plant.do(plant.cut()))
        if "connection-lost" in told and len(done) == 1:
            page = json.loads((tmp_path / "status.json").read_text())
            if page["headline"].startswith("No data: no connection"):
                assert page["limits"][0]["margin"] is None and page["time_left"] == []
                with pytest.raises(InputError, match="another monitor is writing here"):
                    watched(plant, tmp_path, None)
                done.add(plant.do(plant.server.bserver.start()) or "again")
        return told.count("connected") == 2

    events = watched(plant, tmp_path, until)[1]
    assert kinds(events) == ["connected", "connection-lost", "connected", "stopped"]


@pytest.fixture
def credentials(keys, monkeypatch):
    values = {"USER": USER, "KEY_PASSWORD": PHRASE, "PASSWORD_FILE": keys / "password"}
    values |= {"CERTIFICATE": keys / "client.der", "KEY": keys / "client.pem"}
    for name, value in (values | {"SERVER_CERTIFICATE": keys / "server.der"}).items():
        monkeypatch.setenv(PREFIX + name, str(value))


def assert_secret(folder, *texts):
    files = [path.read_text() for path in folder.rglob("*") if path.is_file()]
    for secret in (USER, "pa55", PHRASE, "PRIVATE KEY"):
        assert not any(secret in text for text in (*files, *texts)), secret


@pytest.mark.parametrize(
    ("settings", "mode"),
    [
        ({}, "SignAndEncrypt"),
        ({"security": "sign"}, "Sign"),
        pytest.param({"policy": "Aes256Sha256RsaPss"}, "SignAndEncrypt", marks=pytest.mark.long),
    ],
)
def test_secure_connections_leave_no_credential(
    plant, credentials, tmp_path, caplog, capfd, settings, mode
):
    caplog.set_level(logging.DEBUG, "asyncua")
    watched(plant, tmp_path, has_sampled(tmp_path), **settings)
    assert {used for name, used in plant.asked if name != "GetEndpoints"} == {mode} and plant.users[
        -1
    ] == USER
    logged = [r.getMessage() for r in caplog.records if r.name.startswith("asyncua.client")]
    assert_secret(tmp_path, *logged, *capfd.readouterr())


def test_a_password_is_not_sent_readably_over_a_channel_that_is_only_signed(
    plant, credentials, tmp_path, monkeypatch
):
    for endpoint in plant.server.iserver.endpoints:
        for token in endpoint.UserIdentityTokens:
            monkeypatch.setattr(token, "SecurityPolicyUri", SecurityPolicyNone.URI)
    with pytest.raises(InputError, match="wants the password readable"):
        watched(plant, tmp_path, lambda events: "connected" in kinds(events), security="sign")
    assert "ActivateSession" not in {name for name, _ in plant.asked}


@pytest.mark.long
def test_keys_are_renewed_and_no_connection_leaves_anything_behind(plant, credentials):
    access = Access.from_environment(plant.url, Monitoring())

    async def cycle(cut):
        connection = client.Connection(access)
        await connection.open()
        await connection._client.open_secure_channel(renew=True)
        [value] = await connection.read([plant.u.nodeid])
        assert value.number == 1
        if cut:
            connection._client.uaclient.protocol.transport.abort()
            await asyncio.sleep(0.01)
        await connection.close()
        return weakref.ref(connection._client)

    async def cycles():
        clients = [await cycle(k % 2) for k in range(6)]
        await asyncio.sleep(0.1)
        gc.collect()
        return len(asyncio.all_tasks()), [each() for each in clients[:-1]]

    assert asyncio.run(cycles()) == (1, [None] * 5)


@pytest.fixture
def command(tmp_path, capfd):
    def run(url, *more, **settings):
        (path := tmp_path / "lag.toml").write_text(tomlkit.dumps(LAG | {"monitor": settings}))
        with pytest.raises(SystemExit) as end:
            main(["monitor", str(path), url, "--out", str(tmp_path / "out"), *more])
        path.unlink()
        return end.value.code, *capfd.readouterr()

    return run


@pytest.mark.parametrize(
    ("changes", "settings", "message"),
    [
        ({"PASSWORD_FILE": "", "PASSWORD": "pa55-wrong"}, {}, "refuses access (BadUserAccess"),
        ({"SERVER_CERTIFICATE": "KEYS/client.der"}, {}, "certificate is not the one in"),
        ({}, {"policy": "Aes128Sha256RsaOaep"}, "does not offer the security"),
        ({"PASSWORD_FILE": PASSWORD}, {}, "PASSWORD_FILE: must name a file that can be read"),
        ({"KEY_PASSWORD": "pa55"}, {}, "KEY: must name a private key"),
        ({"KEY": "KEYS/server.pem"}, {}, "is not the key of"),
        ({"CERTIFICATE": "KEYS/client.pem"}, {}, "must name a certificate"),
        ({"SERVER_CERTIFICATE": ""}, {}, "needs a file's name in FTCOPT_OPCUA_SERVER_CERT"),
        ({"CERTIFICATE": "", "KEY": "", "SERVER_CERTIFICATE": ""}, {}, 'security = "none"'),
        ({}, {"password": PASSWORD}, "a study holds no credentials"),
        ({}, {"nodes": NODES | {"u": "ns=2;s=gone"}}, "has no node ns=2;s=gone (for u)"),
        ({}, {"nodes": {"x": "i=5"}}, "has no node for u"),
        ({}, {"nodes": NODES | {"u": "pump"}}, "nodes.u: must be a node such as"),
        ({}, {"nodes": {}}, "monitor.nodes: is missing"),
    ],
)
def test_what_cannot_work_is_refused_without_a_secret(
    plant, credentials, keys, command, tmp_path, monkeypatch, changes, settings, message
):
    for name, value in changes.items():
        monkeypatch.setenv(PREFIX + name, value.replace("KEYS", str(keys)))
    status, out, err = command(
        plant.url, "--duration", str(PATIENCE), **{"nodes": NODES} | settings
    )
    assert status == 2 and message in err
    assert_secret(tmp_path, out, err)


@pytest.mark.parametrize("form", ["opc.tcp://{}@{}", "{}@{}", "opc.tcp://{1}/?login={0}"])
def test_a_credential_in_the_url_is_refused_and_not_repeated(plant, command, tmp_path, form):
    url = form.format(f"{USER}:{PASSWORD.replace('@', '')}", f"127.0.0.1:{plant.port}")
    status, out, err = command(url, nodes=NODES)
    assert status == 2 and "error: URL: " in err and not plant.asked
    surplus = command(plant.url, f"opc.tcp://{USER}:{PASSWORD}@127.0.0.1:{plant.port}")
    assert surplus[0] == 2
    assert_secret(tmp_path, out, err, *surplus[1:])


FAULTY = {"duration": 6, "noise": {"x": 0.01}, "faults": [{"at": 3, "fault": "f", "value": 0.5}]}


def test_a_served_scenario_gives_what_its_replay_gives(tmp_path):
    study, urls, stop = lag(scenarios={"leak": FAULTY}), [], threading.Event()
    simulated = study.simulate("leak")
    stage, ready = server.Stage(server.served_columns(study, simulated), 0), threading.Event()
    serving = threading.Thread(
        target=server.serve, args=(stage, 0, None, lambda url: (urls.append(url), ready.set()))
    )
    serving.start()
    assert ready.wait(PATIENCE)
    assert stage._server.bserver._server.sockets[0].getsockname()[0] == "127.0.0.1"

    def hear(event):
        if event["kind"] == "connection-lost":
            stop.set()

    live = ftcopt.monitor(study, urls[0], tmp_path, PATIENCE, on_event=hear, stop=stop)["replay"]
    serving.join()
    replayed = ftcopt.replay(study, simulated.frame, None)["replay"]
    np.testing.assert_array_equal(live["x.measured"], simulated["x.measured"])
    assert live["estimator.x"] == pytest.approx(replayed["estimator.x"], abs=1e-6)
    assert live.events("alarm")[0]["time"] == replayed.events("alarm")[0]["time"]


@pytest.mark.long
def test_the_server_and_the_monitor_are_killed_and_started_again(tmp_path):
    scenario = FAULTY | {"duration": 3600}
    (study := tmp_path / "lag.toml").write_text(tomlkit.dumps(LAG | {"scenarios": {"a": scenario}}))
    out, started, printed = tmp_path / "out", [], []

    def start(*words):
        line = [sys.executable, "-m", "ftcopt", words[0], study, *map(str, words[1:]), "--json"]
        started.append(subprocess.Popen(line, stdout=subprocess.PIPE, text=True))
        return started[-1]

    def wait_for(process, kind):
        for line in process.stdout:
            printed.append(event := json.loads(line))
            if event.pop("format") == 1 and event["kind"] == kind:
                return
        pytest.fail(f"no {kind} in {printed}")

    try:
        serving = start("serve", "--speed", 5)
        url = json.loads(serving.stdout.readline())["url"]
        watching = start("monitor", url, "--out", out, "--duration", PATIENCE)
        wait_for(watching, "alarm")
        serving.kill(), serving.wait()
        wait_for(watching, "connection-lost")
        start("serve", "--port", url.rpartition(":")[2], "--start", 1000)
        wait_for(watching, "restart")
        watching.kill(), watching.wait()
        watching = start("monitor", url, "--out", out, "--duration", PATIENCE)
        wait_for(watching, "restart")
        time.sleep(0.3)
        watching.send_signal(signal.SIGTERM)
        wait_for(watching, "stopped")
        assert watching.wait() == 0
    finally:
        for process in started:
            process.kill(), process.communicate()
    stored = ftcopt.load_results(out)["replay"]
    assert [event for event in printed if event not in stored.events()] == []
    assert kinds(printed).count("connected") == 3 and (np.diff(stored["t"]) > 0).all()
    assert "alarm" in kinds(json.loads((out / "status.json").read_text())["standing"])
