"""Runs one step of the reference peer, protect.py: a JSON object in, and one out. Octets are in hexadecimal."""

import json
import os
import sys
import time
from pathlib import Path

sys.dont_write_bytecode = True
sys.path.insert(0, str(Path(os.environ["MCX_REFERENCE"]) / "protection"))
import protect  # noqa: E402


def current_keys(step, uri):
    kms, key_sets = protect.read_kms_responses(Path(step["init"]).read_bytes(), Path(step["keys"]).read_bytes())
    period = kms.period_at(int(time.time()) + protect.NTP_MINUS_UNIX)
    return kms, next(keys for keys in key_sets if keys.uri == uri and keys.period_number == period)


def xpk(step):
    return protect.Xpk(bytes.fromhex(step["key"]), bytes.fromhex(step["id"]), step["user"])


def upload(step):
    kms, sender = current_keys(step, step["user"])
    key = xpk(step)
    message = protect.build_i_message(kms, sender, step["server"], key.key, key.key_id, hide=step["hide"])
    return {"message": message.hex()}


def take_upload(step):
    kms, receiver = current_keys(step, step["server"])
    key, key_id, _ = protect.open_i_message(kms, receiver, step["message"].encode(), step["user"])
    return {"key": key.hex(), "id": key_id.hex(), "user": step["user"]}


def seal(step):
    parts = [(kind, bytes.fromhex(content)) for kind, content in step["parts"]]
    kind, body = protect.protect_message(xpk(step), parts)
    return {"type": kind, "body": body.hex()}


def unseal(step):
    parts = protect.open_message(xpk(step), step["type"], bytes.fromhex(step["body"]))
    return {"parts": [[kind, content.decode()] for kind, content in parts]}


STEPS = {"upload": upload, "take_upload": take_upload, "seal": seal, "unseal": unseal}
json.dump(STEPS[sys.argv[1]](json.load(sys.stdin)), sys.stdout)
