"""A host for the mcx component in Python, written from wit/ alone.

    pip install --requirement requirements.txt
    mcx plugin export mcx.wasm
    python host.py mcx.wasm mcx.toml

It serves alerts, affiliation and subscriptions, protected or clear, over UDP and IPv4. It leaves out TCP, calls, access
tokens, flows and the control room. Of a host's keys it reads `documents`, and `listen`, `next-hop` and `trusted` in
`[sip]`; it ignores `store`, `[tokens]` and `[timeouts]`, and the component refuses any other. Its store is
python-host.db, beside the configuration. To load a changed site, start it again.

A number in brackets is that of a duty in wit/README.md.
"""

import argparse
import logging
import re
import secrets
import socket
import sqlite3
import sys
import tomllib
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from ipaddress import ip_address, ip_network
from pathlib import Path
from typing import Any

from wasmtime import WasmtimeError
from wasmtime.component import Variant

from plugin import Plugin, field, record
from sip import Address, Headers, Message, address_of, parameter
from store import Store, now

METHODS = ["MESSAGE", "PUBLISH", "SUBSCRIBE", "NOTIFY", "REGISTER", "OPTIONS"]
OWN_KEYS = ["documents", "store"]
OWN_TABLES = ["sip", "tokens", "timeouts"]
# In milliseconds. The first three are RFC 3261's.
T1 = 500
T2 = 4_000
TIMER_F = 64 * T1
KEEP_RESPONSE = 128_000
RETRY_TIMER = 1_000
PURGE_INTERVAL = 60_000


@dataclass
class ClientTransaction:
    token: str
    number: int
    datagram: bytes
    address: Address
    timeout: int
    resend: int
    interval: int = T1


def response_of(status: int, reason: str, headers: Headers | None = None, body: bytes = b"") -> Any:
    return record(status=status, reason=reason, headers=headers or [], body=body)


def render(request: Message, source: Address, response: Any, to_tag: str | None = None) -> bytes:
    headers = request.response_headers(response.status, to_tag or secrets.token_hex(8), source) + response.headers
    return Message(f"SIP/2.0 {response.status} {response.reason}", headers, response.body).to_bytes()


def components_settings(text: str) -> str:
    """The configuration with the host's own lines blanked. Its own top-level keys take one line each."""
    lines = []
    table = None
    for line in text.split("\n"):
        if heading := re.match(r"\s*\[+\s*([\w-]+)[\w.\s-]*\]+\s*(#|$)", line):
            table = heading[1]
        is_own = table in OWN_TABLES if table else line.partition("=")[0].strip() in OWN_KEYS
        lines.append("" if is_own else line)
    return "\n".join(lines)


class Host:
    def __init__(self, component: Path, file: Path) -> None:
        text = file.read_text()
        config = tomllib.loads(text)
        sip = config.get("sip", {})
        listeners = [it.removeprefix("udp:") for it in sip.get("listen", []) if it.startswith("udp:")]
        if not listeners:
            raise ValueError(f"{file}: sip.listen must be a list with a udp: address")
        self.sent_by = listeners[0]
        self.next_hop: str | None = sip.get("next-hop")
        self.trusted = [ip_network(it) for it in sip.get("trusted", ["127.0.0.0/8"])]

        self.store = Store(file.with_name("python-host.db"))
        self.plugin = Plugin(component, self.store, f"sip:{self.sent_by}")
        self.description = self.plugin.call("site", "describe")
        self.clients: dict[str, ClientTransaction] = {}
        # Calls that effects have asked for: each export's name, and its arguments.
        self.pending: deque[tuple[str, list[Any]]] = deque()
        self.next_purge = 0

        definitions = self.read_site(file, text, file.parent / config.get("documents", "documents"))
        self.socket = socket.socket(type=socket.SOCK_DGRAM)
        self.socket.bind(address_of(f"sip:{self.sent_by}"))
        self.socket.settimeout(0.05)
        self.install(definitions)

    # Starting

    def read_site(self, file: Path, text: str, folder: Path) -> dict[str, bytes]:
        """[4]"""
        if not folder.is_dir():
            raise ValueError(f"{folder} is no folder")
        readings = {file: self.plugin.call("site", "read-settings", components_settings(text))}
        for path in sorted(folder.rglob("*")):
            name = path.relative_to(folder)
            if path.is_file() and not any(part.startswith(".") or part.endswith("~") for part in name.parts):
                readings[path] = self.plugin.call("site", "read-document", name.as_posix(), path.read_bytes())

        definitions: dict[str, bytes] = {}
        faults = []
        for path, reading in readings.items():
            for finding in reading.findings:
                if finding.fault:
                    faults.append(f"{path}:{finding.line}: {finding.cause}")
                else:
                    logging.warning("%s:%d: %s", path, finding.line, finding.cause)
            for definition in reading.definitions:
                if definitions.setdefault(definition.key, definition.value) != definition.value:
                    faults.append(f"{path}:{definition.line}: {definition.subject} is defined twice")
        if faults:
            raise ValueError("\n".join(faults))
        return definitions

    def install(self, definitions: dict[str, bytes]) -> None:
        """[3] to [6]"""
        own_format = field(self.description, "writes-format")
        with self.store.transaction():
            formats = {number for (number,) in self.store.sql("SELECT format FROM formats")}
            if unreadable := formats - set(field(self.description, "reads-formats")):
                raise ValueError(f"the store has values of format {max(unreadable)}, which the component cannot read")
            self.store.sql("REPLACE INTO formats VALUES (?)", own_format)
            self.store.sql("DELETE FROM definitions")
            for key, value in definitions.items():
                self.store.definitions.put(key, value)
        self.plugin.renew()

        is_migrated = formats <= {own_format}

        def migrate() -> Any:
            nonlocal is_migrated
            is_migrated, effects = self.plugin.call("events", "migrate")
            return effects

        while not is_migrated:
            self.event(migrate)
        self.event(lambda: self.plugin.call("events", "on-site-change"))

    # Each call

    def event(self, call: Callable[[], list[Any]]) -> None:
        """Commits a call with its timers and its responses [7], and only then sends, in order [8]."""
        afterwards: list[Callable[[], None]] = []
        with self.store.transaction():
            for effect in call():
                match effect.tag:
                    case "set-timer":
                        self.store.set_timer(effect.payload.key, effect.payload.due)
                    case "cancel-timer":
                        self.store.cancel_timer(effect.payload)
                    case "reply":
                        if response := self.record_reply(effect.payload):
                            afterwards.append(partial(self.respond, *response))
                    case "send":
                        afterwards += [partial(self.send, effect.payload, copy) for copy in effect.payload.copies]
                    case "media" if effect.payload.action.tag in ["offer", "answer"]:
                        # [19]
                        outcome = ("on-media", [effect.payload.token, "this host has no media server"])
                        afterwards.append(partial(self.pending.append, outcome))
        for action in afterwards:
            action()

    def try_event(self, call: Callable[[], list[Any]]) -> bool:
        try:
            self.event(call)
        except Exception as error:
            logging.error("a call has failed, and left nothing behind: %s", error)
            return False
        return True

    def step(self) -> None:
        try:
            for key in self.store.due_timers():
                self.fire(key)
            if now() >= self.next_purge:
                self.next_purge = now() + PURGE_INTERVAL
                self.store.purge()
        except sqlite3.Error as error:
            # The timers stay due. Requests must still get their 500.
            logging.error("the store has failed: %s", error)
        self.retransmit()
        while self.pending:
            name, arguments = self.pending.popleft()
            self.try_event(partial(self.plugin.call, "events", name, *arguments))
        self.receive()

    def fire(self, key: str) -> None:
        """[10]"""

        def call() -> Any:
            # An earlier timer's call may have cancelled this one, or put it off.
            if not self.store.sql("DELETE FROM timers WHERE key = ? AND due <= ? RETURNING key", key, now()):
                return []
            return self.plugin.call("events", "on-timer", key)

        if not self.try_event(call):
            self.store.set_timer(key, now() + RETRY_TIMER)

    def receive(self) -> None:
        try:
            datagram, source = self.socket.recvfrom(65_536)
            message = Message.parse(datagram)
        except TimeoutError:
            return
        except ValueError as error:
            logging.debug("a datagram is dropped: %s", error)
            return
        if message.first_line.startswith("SIP/2.0 "):
            self.take_response(message)
        else:
            self.take_request(message, datagram, source)

    # Requests that come in

    def take_request(self, request: Message, datagram: bytes, source: Address) -> None:
        method, uri, _ = request.first_line.split(" ")
        address = request.response_address(source)

        def refuse(response: Any) -> None:
            self.respond(render(request, source, response), address)

        if method == "ACK":
            return
        if method not in METHODS:
            return refuse(response_of(405, "Method Not Allowed", [("Allow", ", ".join(METHODS).encode())]))

        # [11]
        is_trusted = any(ip_address(source[0]) in network for network in self.trusted)
        origin = Variant("trusted" if is_trusted else "untrusted")
        name = secrets.token_hex(16)
        arrival = record(transaction=name, origin=origin, congested=False, local_contact=None, flow=None)
        passed_in = record(method=method, uri=uri, headers=request.headers, body=request.body)

        def call() -> list[Any]:
            # [12] With the source in it, no stranger can fetch or forestall another's response.
            from_tag, to_tag = (parameter(request.header(it), "tag") for it in ["From", "To"])
            identity = repr([source[0], request.header("Call-ID"), request.header("CSeq"), from_tag, to_tag])
            query = "SELECT branch, response FROM requests WHERE identity = ? AND expires > ?"
            earlier = dict(self.store.sql(query, identity, now()))
            if request.branch in earlier:
                if earlier[request.branch] is not None:
                    self.respond(earlier[request.branch], address)
                return []
            if earlier and to_tag is None:
                refuse(response_of(482, "Loop Detected"))
                return []

            verdict = self.plugin.call("events", "on-request", passed_in, arrival)
            if not isinstance(verdict, list):
                # It is `pass`, and this host has nowhere to route it.
                self.store.discard()
                refuse(verdict)
                return []
            # [13]
            expires = now() + field(self.description, "longest-deferral")
            row = (name, identity, request.branch, *source, datagram, None, expires)
            self.store.sql("INSERT INTO requests VALUES (?, ?, ?, ?, ?, ?, ?, ?)", *row)
            return verdict

        if not self.try_event(call):
            # [9]
            refuse(response_of(500, "Server Internal Error", [("Retry-After", b"2")]))

    def record_reply(self, reply: Any) -> tuple[bytes, Address] | None:
        """The response and where it goes, unless its transaction has ended. A final one is kept [12]."""
        query = "SELECT request, ip, port FROM requests WHERE name = ? AND response IS NULL AND expires > ?"
        rows = self.store.sql(query, reply.transaction, now())
        if not rows:
            return None
        datagram, ip, port = rows[0]
        request = Message.parse(datagram)
        response = render(request, (ip, port), reply.response, field(reply, "to-tag"))
        if reply.response.status >= 200:
            expires = now() + KEEP_RESPONSE if reply.cache else 0
            update = "UPDATE requests SET request = NULL, response = ?, expires = ? WHERE name = ?"
            self.store.sql(update, response, expires, reply.transaction)
        return response, request.response_address((ip, port))

    def respond(self, response: bytes, address: Address) -> None:
        try:
            self.socket.sendto(response, address)
        except (OSError, OverflowError) as error:
            logging.warning("cannot respond to %s: %s", address, error)

    # Requests that go out

    def send(self, outgoing: Any, copy: Any) -> None:
        """[15]"""
        branch = "z9hG4bK" + secrets.token_hex(16)
        dialog = outgoing.dialog or record(
            call_id=secrets.token_hex(16), from_tag=secrets.token_hex(8), to_uri=copy.uri, to_tag=None, sequence=1
        )
        to_tag = field(dialog, "to-tag")
        own = {
            "Via": f"SIP/2.0/UDP {self.sent_by};rport;branch={branch}",
            "Max-Forwards": "70",
            "From": f"<{outgoing.sender}>;tag={field(dialog, 'from-tag')}",
            "To": f"<{field(dialog, 'to-uri')}>" + (f";tag={to_tag}" if to_tag else ""),
            "Call-ID": field(dialog, "call-id"),
            "CSeq": f"{dialog.sequence} {outgoing.method}",
        }
        hop = copy.destination or self.next_hop or copy.uri
        if not to_tag and any(parameter(hop, name) is not None for name in ["lr", "orig"]):
            own["Route"] = f"<{hop}>"
        headers = [(name, value.encode()) for name, value in own.items()] + outgoing.headers
        at = field(outgoing, "insert-at")
        body = outgoing.body[:at] + copy.insert + outgoing.body[at:]
        datagram = Message(f"{outgoing.method} {copy.uri} SIP/2.0", headers, body).to_bytes()
        try:
            if outgoing.method not in METHODS:
                raise ValueError("this host serves no calls")
            address = address_of(hop)
            self.socket.sendto(datagram, address)
        except (ValueError, OSError, OverflowError) as error:
            logging.warning("cannot send a %s: %s", outgoing.method, error)
            return self.report(outgoing.token, copy.number, response_of(503, "Service Unavailable"))
        self.clients[branch] = ClientTransaction(
            outgoing.token, copy.number, datagram, address, timeout=now() + TIMER_F, resend=now() + T1
        )

    def retransmit(self) -> None:
        """Timers E and F (RFC 3261, 17.1.2.2)."""
        for branch, client in list(self.clients.items()):
            if now() >= client.timeout:
                self.end(branch, response_of(408, "Request Timeout"))
            elif now() >= client.resend:
                client.interval = min(2 * client.interval, T2)
                client.resend = now() + client.interval
                try:
                    self.socket.sendto(client.datagram, client.address)
                except OSError:
                    self.end(branch, response_of(503, "Service Unavailable"))

    def take_response(self, response: Message) -> None:
        _, status, reason = response.first_line.split(" ", 2)
        if response.branch not in self.clients:
            return
        if int(status) < 200:
            self.clients[response.branch].interval = T2
        else:
            self.end(response.branch, response_of(int(status), reason, response.headers, response.body))

    def end(self, branch: str, response: Any) -> None:
        """Once, and when the request will not be sent again [16]."""
        client = self.clients.pop(branch)
        self.report(client.token, client.number, response)

    def report(self, token: str, number: int, response: Any) -> None:
        """At once, and whole [17]."""
        self.pending.append(("on-response", [[record(token=token, number=number, response=response)]]))


def main() -> None:
    parser = argparse.ArgumentParser(description="A host for the mcx component")
    parser.add_argument("component", type=Path)
    parser.add_argument("config", type=Path)
    arguments = parser.parse_args()
    logging.basicConfig(level=logging.INFO, format="%(levelname)s %(message)s")
    try:
        host = Host(arguments.component, arguments.config)
    except (ValueError, OSError, WasmtimeError, sqlite3.Error) as error:
        sys.exit(f"error: {error}")
    print("ready", flush=True)
    while True:
        host.step()


if __name__ == "__main__":
    main()
