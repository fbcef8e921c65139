"""A host for the mcx component in Python, written from wit/ alone: one UDP socket, and its state in a dict.

    mcx plugin export mcx.wasm
    python host.py mcx.wasm mcx.toml

It shows the contract and no more. It trusts loopback, keeps nothing on disk, and takes only MESSAGE and PUBLISH.
"""

import secrets
import socket
import sys
import time
import tomllib
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace as Record
from typing import Any

from wasmtime import Engine, Store, WasmtimeError
from wasmtime.component import Component, Linker, Variant

Headers = list[tuple[str, bytes]]
Address = tuple[str, int]
OWN_KEYS = {"documents", "store", "sip"}


def now() -> int:
    return time.time_ns() // 1_000_000


class State:
    """The `state` interface. A call's writes stay apart until it has returned."""

    def __init__(self) -> None:
        self.committed: dict[str, tuple[bytes, int | None]] = {}
        self.written: dict[str, tuple[bytes, int | None]] = {}

    def get(self, key: str) -> bytes | None:
        value, expires = self.written.get(key) or self.committed.get(key) or (b"", 0)
        return value if expires is None or expires > now() else None

    def put(self, key: str, value: bytes, expires: int | None) -> None:
        self.written[key] = (value, expires)

    def scan(self, prefix: str) -> list[tuple[str, bytes]]:
        keys = sorted(key for key in self.committed | self.written if key.startswith(prefix))
        return [(key, value) for key in keys if (value := self.get(key)) is not None]


class Plugin:
    """The component, with one transaction for each call."""

    def __init__(self, file: str, contact: str) -> None:
        self.engine, self.state = Engine(), State()
        self.component, self.linker = Component.from_file(self.engine, file), Linker(self.engine)
        imports: dict[str, dict[str, Callable[..., Any]]] = {
            "mcx:plugin/state@1.0.0": {
                "get": self.state.get,
                "get-many": lambda keys: [self.state.get(key) for key in keys],
                "put": self.state.put,
                "delete": lambda key: self.state.put(key, b"", 0),
                "scan": self.state.scan,
            },
            "mcx:plugin/system@1.0.0": {
                "now": now,
                "random": lambda: secrets.randbits(64),
                "contact": lambda: contact,
                "log": lambda level, line: print(level, repr(line), flush=True),
                "count": lambda counter, amount: None,
            },
            "mcx:plugin/tokens@1.0.0": {"verify": lambda token: "this host has no keys"},
        }
        for name in self.component.type.imports(self.engine):
            if name.startswith("wasi:random/insecure-seed"):
                imports[name] = {"insecure-seed": lambda: (secrets.randbits(64), secrets.randbits(64))}
            elif name.startswith("wasi:cli/environment"):
                imports[name] = {"get-environment": list}
        with self.linker.root() as root:
            for name, functions in imports.items():
                with root.add_instance(name) as interface:
                    for function_name, function in functions.items():
                        interface.add_func(function_name, without_store(function))
        self.linker.define_unknown_imports_as_traps(self.component)
        self.renew()

    def renew(self) -> None:
        self.store = Store(self.engine)
        self.instance = self.linker.instantiate(self.store, self.component)

    def call(self, interface: str, name: str, *arguments: Any) -> Any:
        parent = self.instance.get_export_index(self.store, f"mcx:plugin/{interface}@1.0.0")
        index = self.instance.get_export_index(self.store, name, parent)
        function = index and self.instance.get_func(self.store, index)
        assert function, f"the component does not export {name}"
        self.state.written = {}
        try:
            result = function(self.store, *arguments)
        except WasmtimeError:
            self.renew()
            raise
        self.state.committed |= self.state.written
        return result

    def load_site(self, config: dict[str, Any], documents: Path) -> None:
        listed = ((name, value) for name, value in config.items() if name not in OWN_KEYS)
        tables = [(name, one) for name, value in listed for one in (value if isinstance(value, list) else [value])]
        settings = [Record(name=name, line=0, settings=flatten(table)) for name, table in tables]
        readings = [self.call("site", "read-settings", settings)]
        readings += [self.call("site", "read-document", f.name, f.read_bytes()) for f in documents.rglob("*.xml")]
        if faults := [finding.cause for reading in readings for finding in reading.findings if finding.fault]:
            sys.exit("\n".join(faults))
        entries = (definition.entry for reading in readings for definition in reading.definitions)
        self.state.committed = {key: (value, None) for key, value in entries}
        self.renew()


def without_store(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda store, *arguments: function(*arguments)


def flatten(table: dict[str, Any], prefix: str = "") -> list[Record]:
    settings = []
    for key, value in table.items():
        nested = isinstance(value, dict)
        settings += flatten(value, f"{prefix}{key}.") if nested else [Record(key=prefix + key, line=0, value=value)]
    return settings


def parse(datagram: bytes) -> tuple[list[str], Headers, bytes]:
    head, _, body = datagram.partition(b"\r\n\r\n")
    first, *lines = head.split(b"\r\n")
    pairs = (line.partition(b":") for line in lines)
    headers = [(name.decode(errors="replace").strip(), value.strip()) for name, _, value in pairs]
    return first.decode(errors="replace").split(" ", 2), headers, body


def write(first: str, headers: Headers, body: bytes) -> bytes:
    lines = [first.encode(), *(name.encode() + b": " + value for name, value in headers)]
    return b"\r\n".join([*lines, b"Content-Length: %d" % len(body), b"", body])


def address_of(uri: str) -> Address:
    host, port = uri.split(";")[0].split(":")[-2:]
    return host, int(port)


class Edge:
    """The SIP side. It retransmits nothing: the component's timers make up for what is lost."""

    def __init__(self, plugin: Plugin, address: Address, next_hop: str) -> None:
        self.plugin, self.address, self.next_hop = plugin, address, next_hop
        self.socket = socket.socket(type=socket.SOCK_DGRAM)
        self.socket.bind(address)
        self.socket.settimeout(0.05)
        self.timers: dict[str, int] = {}
        self.received: dict[str, tuple[Headers, Address]] = {}
        self.sent: dict[bytes, tuple[str, int]] = {}

    def step(self) -> None:
        for key in [key for key, due in self.timers.items() if due <= now()]:
            self.timers.pop(key, None)
            self.carry_out(self.plugin.call("events", "on-timer", key))
        try:
            datagram, source = self.socket.recvfrom(65_536)
        except TimeoutError:
            return
        first, headers, body = parse(datagram)
        if len(first) == 3 and first[0] != "SIP/2.0":
            self.take_request(Record(method=first[0], uri=first[1], headers=headers, body=body), source)
        elif len(first) == 3 and first[1] >= "200" and (sent := self.sent.pop(dict(headers).get("Call-ID", b""), None)):
            response = Record(status=int(first[1]), reason=first[2], headers=headers, body=body)
            outcome = Record(token=sent[0], number=sent[1], response=response)
            self.carry_out(self.plugin.call("events", "on-response", [outcome]))

    def take_request(self, request: Record, source: Address) -> None:
        transaction = secrets.token_hex()
        self.received[transaction] = (request.headers, source)
        origin = Variant("trusted" if source[0] == "127.0.0.1" else "untrusted")
        arrival = Record(transaction=transaction, origin=origin, congested=False)
        try:
            verdict = self.plugin.call("events", "on-request", request, arrival)
        except WasmtimeError:
            verdict = Record(status=500, reason="Server Internal Error", headers=[("Retry-After", b"2")], body=b"")
        # The library gives a variant's payload bare where its type tells the case: effects, or a response.
        if isinstance(verdict, list):
            self.carry_out(verdict)
        else:
            self.reply(transaction, verdict)

    def carry_out(self, effects: list[Any]) -> None:
        for effect in effects:
            match effect.tag:
                case "reply":
                    self.reply(effect.payload.transaction, effect.payload.response)
                case "send":
                    for copy in effect.payload.copies:
                        self.send(effect.payload, copy)
                case "set-timer":
                    self.timers[effect.payload.key] = effect.payload.due
                case "cancel-timer":
                    self.timers.pop(effect.payload, None)

    def reply(self, transaction: str, response: Any) -> None:
        headers, source = self.received.pop(transaction)
        own = [(name, value) for name, value in headers if name in {"Via", "From", "Call-ID", "CSeq"}]
        own += [(name, value + b";tag=python") for name, value in headers if name == "To"]
        first = f"SIP/2.0 {response.status} {response.reason}"
        self.socket.sendto(write(first, own + response.headers, response.body), source)

    def send(self, outgoing: Any, copy: Any) -> None:
        unique, at = secrets.token_hex(8), getattr(outgoing, "insert-at")
        own = {
            "Via": f"SIP/2.0/UDP {self.address[0]}:{self.address[1]};branch=z9hG4bK{unique}",
            "Max-Forwards": "70",
            "From": f"<{outgoing.sender}>;tag={unique}",
            "To": f"<{copy.uri}>",
            "Call-ID": unique,
            "CSeq": f"1 {outgoing.method}",
        }
        headers = [(name, value.encode()) for name, value in own.items()] + outgoing.headers
        body = outgoing.body[:at] + copy.insert + outgoing.body[at:]
        self.sent[unique.encode()] = (outgoing.token, copy.number)
        message = write(f"{outgoing.method} {copy.uri} SIP/2.0", headers, body)
        self.socket.sendto(message, address_of(copy.destination or self.next_hop))


def main(component: str, file: str) -> None:
    config = tomllib.loads(Path(file).read_text())
    address = address_of(config["sip"]["listen"][0])
    plugin = Plugin(component, f"sip:{address[0]}:{address[1]}")
    plugin.load_site(config, Path(file).parent / config.get("documents", "documents"))
    edge = Edge(plugin, address, config["sip"].get("next-hop", ""))
    print("ready", flush=True)
    while True:
        edge.step()


if __name__ == "__main__":
    main(*sys.argv[1:])
