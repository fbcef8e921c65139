"""As much of SIP's syntax (RFC 3261) as a host needs. The component reads the rest."""

import re
from dataclasses import dataclass

Headers = list[tuple[str, bytes]]
Address = tuple[str, int]

COMPACT = {"v": "via", "f": "from", "t": "to", "i": "call-id", "l": "content-length"}
HOST_AND_PORT = r"(\[[^]]+\]|[^\s:;,?]+)(?::(\d+))?"


def full_name(name: str) -> str:
    return COMPACT.get(name.lower(), name.lower())


def parameter(value: str, name: str) -> str | None:
    """A parameter of a URI, or of a header after its <URI>. It is empty if it has no value."""
    found = re.search(rf";\s*{name}\s*(?:=\s*([^;,\s]*)|(?=[;,]|$))", value.rpartition(">")[2], re.IGNORECASE)
    return (found[1] or "") if found else None


def address_of(uri: str) -> Address:
    """Where a SIP URI is reached over UDP."""
    found = re.match(rf"sip:(?:[^@]*@)?{HOST_AND_PORT}", uri, re.IGNORECASE)
    if not found or (parameter(uri, "transport") or "udp").lower() != "udp":
        raise ValueError(f"{uri} is not reached over UDP")
    return found[1], int(found[2] or 5060)


@dataclass
class Message:
    first_line: str
    headers: Headers
    body: bytes = b""

    @staticmethod
    def parse(datagram: bytes) -> "Message":
        """Raises ValueError for anything that cannot be answered, or matched with a request."""
        head, _, body = datagram.partition(b"\r\n\r\n")
        # A line that begins with white space continues the one before.
        first_line, *lines = re.split(rb"\r\n(?![ \t])", head)
        headers = []
        for line in lines:
            name, value = line.split(b":", 1)
            headers.append((name.decode().strip(), value.strip()))
        message = Message(first_line.decode(), headers)
        if not re.fullmatch(r"SIP/2\.0 [1-6]\d\d .*|\S+ \S+ SIP/2\.0", message.first_line):
            raise ValueError("it begins with no request line or status line")
        for required in ["Via", "From", "To", "Call-ID", "CSeq"]:
            if not message.header(required):
                raise ValueError(f"it has no {required}")
        length = int(message.header("Content-Length") or len(body))
        if not 0 <= length <= len(body):
            raise ValueError("its Content-Length is not that of its body")
        message.body = body[:length]
        return message

    def to_bytes(self) -> bytes:
        lines = [self.first_line.encode(), *(name.encode() + b": " + value for name, value in self.headers)]
        return b"\r\n".join([*lines, b"Content-Length: %d" % len(self.body), b"", self.body])

    def header(self, name: str) -> str:
        """The first value, which is empty if there is none."""
        values = (value for found, value in self.headers if full_name(found) == name.lower())
        return next(values, b"").decode(errors="replace")

    @property
    def top_via(self) -> str:
        return self.header("Via").split(",")[0]

    @property
    def branch(self) -> str:
        return parameter(self.top_via, "branch") or ""

    def response_address(self, source: Address) -> Address:
        """RFC 3261, 18.2.2, and RFC 3581."""
        sent_by = re.search(rf"UDP\s+{HOST_AND_PORT}", self.top_via, re.IGNORECASE)
        if not sent_by or parameter(self.top_via, "rport") is not None:
            return source
        return source[0], int(sent_by[2] or 5060)

    def response_headers(self, status: int, to_tag: str, source: Address) -> Headers:
        """What a response takes from this request (RFC 3261, 8.2.6.2 and 12.1.1)."""
        copied = {"via", "from", "to", "call-id", "cseq"} | ({"record-route"} if 180 <= status < 300 else set())
        headers: Headers = []
        is_top_via = True
        for name, value in self.headers:
            if full_name(name) == "via" and is_top_via:
                top, comma, others = value.partition(b",")
                top = re.sub(rb"(?i);\s*rport\s*(?=;|$)", b";rport=%d" % source[1], top)
                value = top + b";received=" + source[0].encode() + comma + others
                is_top_via = False
            elif full_name(name) == "to" and parameter(self.header("To"), "tag") is None:
                value += b";tag=" + to_tag.encode()
            if full_name(name) in copied:
                headers.append((name, value))
        return headers
