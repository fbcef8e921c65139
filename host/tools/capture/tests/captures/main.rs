//! Captures of every form, through the crate's one entry.

mod damage;
mod pcap;
mod text;
use mcx_support::traffic;

use mcx_capture::{Capture, read};

/// Each request as it would go on the wire, or its fault.
fn contents(capture: &Capture) -> Vec<String> {
    let text = |bytes| String::from_utf8(bytes).unwrap();
    let content = |request: &mcx_capture::Request| request.message.clone().map(|message| text(message.to_bytes()));
    capture.requests.iter().map(|request| content(request).unwrap_or_else(|fault| fault)).collect()
}

/// The file must give exactly these requests, with no warning and no doubt.
#[track_caller]
fn gives(file: impl AsRef<[u8]>, expected: &[&str]) -> Capture {
    let capture = read(file.as_ref()).unwrap();
    assert_eq!(contents(&capture), expected);
    assert!(capture.warnings.is_empty() && capture.requests.iter().all(|each| each.doubts.is_empty()), "{capture:?}");
    capture
}

/// Among the file's faults, warnings and doubts must be this one.
#[track_caller]
fn says(file: impl AsRef<[u8]>, expected: &str) {
    let said = complaints(file.as_ref());
    assert!(said.contains(expected), "{said}");
}

fn complaints(file: &[u8]) -> String {
    read(file).map_or_else(
        |error| format!("{error:#}"),
        |Capture { requests, mut warnings, .. }| {
            for request in requests {
                let faults = request.message.err().into_iter().chain(request.doubts);
                warnings.extend(faults.map(|fault| format!("{}: {fault}", request.seen.place)));
            }
            warnings.join("\n")
        },
    )
}

fn source(capture: &Capture, index: usize) -> String {
    capture.requests[index].seen.source.as_ref().unwrap().to_string()
}

/// Stands for a token or a location, which no complaint may quote.
const SECRET: &str = "s3cr3t";

fn request(id: &str) -> String {
    let xml = format!("<?xml version=\"1.0\"?>\r\n<a b=\"1.5\"><token>{SECRET}</token><c>{id} ends.</c></a>");
    with_body(id, "multipart/mixed;boundary=b", &format!("--b\r\nContent-Type: text/xml\r\n\r\n{xml}\r\n--b--\r\n"))
}

fn with_body(id: &str, content_type: &str, body: &str) -> String {
    let head = format!("MESSAGE sip:pf@mc.example SIP/2.0\r\n{}Subject: Wait.\r\n", transaction(id));
    format!("{head}Content-Type: {content_type}\r\nContent-Length: {}\r\n\r\n{body}", body.len())
}

fn response(id: &str, status: u16) -> String {
    format!("SIP/2.0 {status} Status\r\n{}Content-Length: 0\r\n\r\n", transaction(id))
}

fn transaction(id: &str) -> String {
    format!("Via: SIP/2.0/UDP h;branch=z9hG4bK{id}\r\nCall-ID: {id}\r\nCSeq: 1 MESSAGE\r\n")
}

/// A request with another request and its response in its body, as in third-party registration.
fn nesting() -> String {
    let part = |message| format!("--n\r\nContent-Type: message/sip\r\n\r\n{message}\r\n");
    with_body(
        "outer",
        "multipart/mixed;boundary=n",
        &(part(request("inner")) + &part(response("inner", 200)) + "--n--\r\n"),
    )
}
