//! The many ways in which one body can be written (RFC 2045, RFC 2046, and RFC 3261 25.1).

use std::io::Write;

use base64::prelude::{BASE64_STANDARD, Engine};

use crate::prelude::*;

/// Each stands for `application/SUBTYPE`.
pub(super) const TYPES: [&str; 10] = [
    "application/SUBTYPE",
    "application/SUBTYPE\t;charset=UTF-8",
    "application/SUBTYPE ;\tcharset=\"UTF-8\"",
    "application/SUBTYPE\r\n\t;charset=UTF-8",
    "APPLICATION/SUBTYPE;",
    "application / SUBTYPE",
    "application/SUBTYPE (a comment)",
    "application/SUBTYPE\u{b};a=b",
    "application/SUBTYPE\u{2028}",
    "application/SUBTYPE;name=\"multipart/x;+xml\"",
];

pub(super) const ENCODINGS: [&str; 5] = ["", "binary", "base64", "Quoted-Printable", "gzip"];

/// A part's MIME headers, each with its line end, and its content.
pub(super) type Written = (String, Vec<u8>);

pub(super) fn write((kind, text): &(String, String), spelling: &str, encoding: &str) -> Written {
    let kind = kind.strip_prefix("application/").map_or(kind.clone(), |subtype| spelling.replace("SUBTYPE", subtype));
    let (name, content) = match encoding {
        "" => return (format!("Content-Type: {kind}\r\n"), text.clone().into()),
        "base64" => {
            let letters = BASE64_STANDARD.encode(text);
            ("Content-Transfer-Encoding", letters.as_bytes().chunks(76).collect::<Vec<_>>().join(&b"\r\n"[..]))
        }
        "Quoted-Printable" => {
            let lines = text.as_bytes().chunks(25).map(|line| line.iter().map(|byte| format!("={byte:02X}")).collect());
            ("Content-Transfer-Encoding", lines.collect::<Vec<String>>().join("=\r\n").into())
        }
        "gzip" => {
            let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::default());
            encoder.write_all(text.as_bytes()).unwrap();
            ("Content-Encoding", encoder.finish().unwrap())
        }
        _ => ("Content-Transfer-Encoding", text.clone().into()),
    };
    (format!("Content-Type: {kind}\r\n{name}: {encoding}\r\n"), content)
}

pub(super) fn multipart(boundary: &str, parts: &[Written]) -> Written {
    let section =
        |(head, content): &Written| [format!("--{boundary}\r\n{head}\r\n").as_bytes(), content, b"\r\n"].concat();
    let body = parts.iter().flat_map(section).chain(format!("--{boundary}--\r\n").into_bytes()).collect();
    (format!("Content-Type: multipart/mixed;boundary={boundary}\r\n"), body)
}

/// The request with this as its whole body.
pub(super) fn carrying(request: Message, (head, body): Written) -> Message {
    let mut request = Message { body, ..request.without("Content-Type") };
    request.headers.extend(mcx_syntax::message::parse_headers(head.as_bytes()).0);
    request
}

/// The media type and the text of each part.
pub(super) fn parts_of(message: &Message) -> Vec<(String, String)> {
    let body = mcx_wire::Body::parse(&message.headers, &message.body).unwrap();
    body.0.iter().map(|part| (part.content_type.clone(), String::from_utf8_lossy(&part.bytes).into())).collect()
}

/// With each of its parts written so.
pub(super) fn respelt(request: Message, spelling: &str, encoding: &str) -> Message {
    let parts: Vec<_> = parts_of(&request).iter().map(|part| write(part, spelling, encoding)).collect();
    carrying(request, if let [only] = &parts[..] { only.clone() } else { multipart("cut", &parts) })
}
