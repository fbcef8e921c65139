"""The component in wasmtime, with its imports. A number in brackets is that of a duty in wit/README.md.

wasmtime gives a record's fields their names in the WIT, hyphens and all. It gives a variant as a `Variant`, or as the
bare payload where the payload's type tells the case.
"""

import hashlib
import hmac
import logging
import secrets
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import wasmtime
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from wasmtime.component import Component, Linker

from store import Store, now

FUEL = 2_000_000_000
MEMORY_BYTES = 128 << 20
Imports = dict[str, dict[str, Callable[..., Any]]]


def record(**fields: Any) -> SimpleNamespace:
    return SimpleNamespace(**{name.replace("_", "-"): value for name, value in fields.items()})


def field(of: Any, name: str) -> Any:
    return getattr(of, name)


def cipher(key: bytes, nonce: bytes) -> AESGCM:
    if (len(key), len(nonce)) != (16, 12):
        raise ValueError("AES-GCM takes a key of 16 bytes and a nonce of 12")
    return AESGCM(key)


def cut(data: bytes, spans: list[tuple[int, int]]) -> list[bytes]:
    if not all(start <= end <= len(data) for start, end in spans):
        raise ValueError("a span is not within its data")
    return [data[start:end] for start, end in spans]


def aes_gcm_seal(key: bytes, messages: bytes, lengths: list[int]) -> bytes:
    sealed = b""
    for length in lengths:
        nonce, plaintext, messages = messages[:12], messages[12:length], messages[length:]
        sealed += nonce + cipher(key, nonce).encrypt(nonce, plaintext, None)
    return sealed


def aes_gcm_open(key: bytes, nonce: bytes, sealed: bytes) -> bytes | None:
    try:
        return cipher(key, nonce).decrypt(nonce, sealed, None)
    except InvalidTag:
        return None


def imports(store: Store, contact: str) -> Imports:
    def scan_from(prefix: str, after: str | None, limit: int) -> list[SimpleNamespace]:
        rows = store.state.scan_from(prefix, after, limit)
        return [record(key=key, value=value, expires=expires) for key, value, expires in rows]

    return {
        "mcx:plugin/state": {
            "get": store.state.get,
            "get-many": store.state.get_many,
            "prefetch": lambda keys: None,
            "put": store.state.put,
            "delete": store.state.delete,
            "scan": store.state.scan,
            "scan-from": scan_from,
        },
        "mcx:plugin/definitions": {
            "get": store.definitions.get,
            "get-many": store.definitions.get_many,
            "scan": store.definitions.scan,
        },
        # This host reports each outcome at once.
        "mcx:plugin/outcomes": {"take-held": lambda prefix: []},
        "mcx:plugin/system": {
            "now": now,
            "random": lambda: secrets.randbits(64),
            "contact": lambda: contact,
            "log": lambda level, line: logging.log(logging.getLevelNamesMapping()[level.upper()], "%r", line),
            "count": lambda counter, amount: None,
            "wants-notices": lambda: False,
        },
        "mcx:plugin/tokens": {"verify": lambda token: "this host has no keys"},
        "mcx:plugin/crypto": {
            "sha256": lambda data, spans: b"".join(hashlib.sha256(text).digest() for text in cut(data, spans)),
            "hmac-sha256": lambda key, data, spans: b"".join(
                hmac.digest(key, text, "sha256") for text in cut(data, spans)
            ),
            "aes-gcm-seal": aes_gcm_seal,
            "aes-gcm-open": aes_gcm_open,
        },
        # [1]
        "wasi:random/insecure-seed": {"insecure-seed": lambda: (secrets.randbits(64), secrets.randbits(64))},
        "wasi:cli/environment": {"get-environment": list},
    }


def without_store(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda store, *arguments: function(*arguments)


class Plugin:
    def __init__(self, file: Path, store: Store, contact: str) -> None:
        config = wasmtime.Config()
        config.consume_fuel = True
        config.cache = True
        self.engine = wasmtime.Engine(config)
        self.component = Component.from_file(self.engine, file)
        if self.component.get_export_index("mcx:plugin/events@2.0.0") is None:
            raise ValueError(f"{file} is no component of mcx:plugin@2")

        self.linker = Linker(self.engine)
        served = imports(store, contact)
        with self.linker.root() as root:
            for versioned in self.component.type.imports(self.engine):
                if functions := served.get(versioned.partition("@")[0]):
                    with root.add_instance(versioned) as interface:
                        for name, function in functions.items():
                            interface.add_func(name, without_store(function))
        self.linker.define_unknown_imports_as_traps(self.component)
        self.renew()

    def renew(self) -> None:
        """Makes a new instance [2], within the limits [1]."""
        self.memory = wasmtime.Store(self.engine)
        self.memory.set_limits(memory_size=MEMORY_BYTES)
        self.memory.set_fuel(FUEL)
        self.instance = self.linker.instantiate(self.memory, self.component)

    def call(self, interface: str, name: str, *arguments: Any) -> Any:
        parent = self.component.get_export_index(f"mcx:plugin/{interface}@2.0.0")
        index = self.component.get_export_index(name, parent)
        function = index and self.instance.get_func(self.memory, index)
        if not function:
            raise ValueError(f"the component does not export {name}")
        self.memory.set_fuel(FUEL)
        try:
            return function(self.memory, *arguments)
        except Exception:
            # An exception in an import is a trap too.
            self.renew()
            raise
