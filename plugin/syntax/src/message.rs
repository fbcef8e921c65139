//! Whole SIP messages (RFC 3261, 7 and 18.3). Headers stay unparsed, so an odd one that nobody reads refuses nothing.

use std::io::Write;

use crate::header::{self, Header, Headers, is_named};

/// The first line of a message.
#[derive(Clone, Debug, PartialEq)]
pub enum Start {
    /// A request line.
    Request {
        /// Any token; methods are case-sensitive.
        method: String,
        /// The Request-URI, as written.
        uri: String,
    },
    /// A status line.
    Response {
        /// From 100 to 699.
        status: u16,
        /// May be empty.
        reason: String,
    },
}

/// A request or a response.
#[derive(Clone, Debug, PartialEq)]
pub struct Message {
    /// The first line.
    pub start: Start,
    /// The headers, in order.
    pub headers: Vec<Header>,
    /// The body.
    pub body: Vec<u8>,
}

/// Why bytes are not a message.
#[derive(Debug)]
pub struct Malformed {
    /// The status that a request deserves for it: 400, 505 or 513.
    pub status: u16,
    /// The cause. It quotes nothing of the message.
    pub cause: String,
    /// As much as could be read, to address a response with.
    pub head: Option<Box<Message>>,
}

impl std::fmt::Display for Malformed {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(&self.cause)
    }
}

impl std::error::Error for Malformed {}

impl Message {
    /// A request without headers.
    pub fn request(method: &str, uri: &str) -> Self {
        Self { start: Start::Request { method: method.into(), uri: uri.into() }, headers: Vec::new(), body: Vec::new() }
    }

    /// Reads a datagram. Without Content-Length the body is the rest of it; bytes after the body are dropped.
    pub fn parse(datagram: &[u8]) -> Result<Self, Malformed> {
        let datagram = after_keep_alives(datagram);
        let (head, rest) = split_head(datagram).unwrap_or((datagram, &[]));
        let (mut message, length) = Self::parse_head(head)?;
        match rest.get(..length.unwrap_or(rest.len())) {
            Some(body) => message.body = body.to_vec(),
            None => return Err(message.malformed(400, "the body is shorter than Content-Length")),
        }
        Ok(message)
    }

    /// Reads a `message/sip` body. The part around it gives its length, so a wrong Content-Length is passed over.
    pub fn parse_nested(bytes: &[u8]) -> Result<Self, Malformed> {
        let bytes = after_keep_alives(bytes);
        let (head, body) = split_head(bytes).unwrap_or((bytes, &[]));
        Ok(Self { body: body.to_vec(), ..Self::parse_head(head)?.0 })
    }

    /// Reads the first message of a stream, and says how many bytes it took. None until it is all there.
    pub fn parse_stream(stream: &[u8], max_size: usize) -> Result<Option<(Self, usize)>, Malformed> {
        let Some((head, rest)) = split_head(after_keep_alives(stream)) else {
            let overflows = stream.len() > max_size;
            return if overflows {
                Err(Malformed { status: 513, cause: too_large(max_size), head: None })
            } else {
                Ok(None)
            };
        };
        let (mut message, length) = Self::parse_head(head)?;
        let Some(length) = length else { return Err(message.malformed(400, "Content-Length is missing")) };
        message = message.within(length.saturating_add(head.len()), max_size)?;
        Ok(rest.get(..length).map(|body| {
            message.body = body.to_vec();
            (message, stream.len() - rest.len() + length)
        }))
    }

    /// Refuses a message whose `size` on the wire is above `max_size`.
    pub fn within(self, size: usize, max_size: usize) -> Result<Self, Malformed> {
        if size > max_size { Err(self.malformed(513, &too_large(max_size))) } else { Ok(self) }
    }

    fn parse_head(head: &[u8]) -> Result<(Self, Option<usize>), Malformed> {
        let (first, block) = head.split_at(memchr::memchr(b'\n', head).unwrap_or(head.len()));
        let first = String::from_utf8_lossy(first);
        let Some((start, version)) = parse_start(first.trim_end()) else {
            return Err(Malformed { status: 400, cause: "the first line is not SIP".into(), head: None });
        };
        let (headers, intact) = parse_headers(block);
        let message = Self { start, headers, body: Vec::new() };
        let lengths: Vec<_> = message.headers.values("Content-Length").map(|text| header::number(&text)).collect();
        if !version.eq_ignore_ascii_case("SIP/2.0") {
            Err(message.malformed(505, "the version is not SIP/2.0"))
        } else if !intact {
            Err(message.malformed(400, "a header line has no name"))
        } else if lengths.iter().any(|length| length.is_none() || *length != lengths[0]) {
            Err(message.malformed(400, "Content-Length is not one number"))
        } else {
            Ok((message, lengths.first().copied().flatten().map(|length| length.try_into().unwrap_or(usize::MAX))))
        }
    }

    fn malformed(self, status: u16, cause: &str) -> Malformed {
        Malformed { status, cause: cause.into(), head: Some(Box::new(self)) }
    }

    /// The method of a request.
    pub fn method(&self) -> Option<&str> {
        if let Start::Request { method, .. } = &self.start { Some(method) } else { None }
    }

    /// The Request-URI of a request.
    pub fn uri(&self) -> Option<&str> {
        if let Start::Request { uri, .. } = &self.start { Some(uri) } else { None }
    }

    /// The status of a response.
    pub fn status(&self) -> Option<u16> {
        if let Start::Response { status, .. } = self.start { Some(status) } else { None }
    }

    /// A response to this request (RFC 3261, 8.2.6.2). `to_tag` is used unless To has a tag.
    pub fn response(&self, status: u16, reason: &str, to_tag: &str) -> Self {
        let mut headers = Vec::new();
        for (name, value) in &self.headers {
            if is_named(name, "To") && header::parameter(&header::unfold(value), "tag").is_none() {
                headers.push((name.clone(), [value, &b";tag="[..], to_tag.as_bytes()].concat()));
            } else if ["Via", "From", "To", "Call-ID", "CSeq"].iter().any(|full| is_named(name, full)) {
                headers.push((name.clone(), value.clone()));
            }
        }
        Self { start: Start::Response { status, reason: reason.into() }, headers, body: Vec::new() }
    }

    /// The message on the wire, with a true Content-Length.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(768 + self.body.len());
        let _ = match &self.start {
            Start::Request { method, uri } => write!(out, "{method} {uri} SIP/2.0\r\n"),
            Start::Response { status, reason } => write!(out, "SIP/2.0 {status} {reason}\r\n"),
        };
        write_headers(&mut out, self.headers.iter().filter(|(name, _)| !is_named(name, "Content-Length")));
        let _ = write!(out, "Content-Length: {}\r\n\r\n", self.body.len());
        out.extend_from_slice(&self.body);
        out
    }
}

/// Skips what may stand between messages: line ends (7.5), and the spaces and NULs that some send as keep-alives.
pub fn after_keep_alives(bytes: &[u8]) -> &[u8] {
    &bytes[bytes.iter().take_while(|byte| byte.is_ascii_whitespace() || **byte == 0).count()..]
}

/// Appends each header as a line.
pub fn write_headers<'a>(out: &mut Vec<u8>, headers: impl IntoIterator<Item = &'a Header>) {
    for (name, value) in headers {
        for piece in [name.as_bytes(), b": ", value, b"\r\n"] {
            out.extend_from_slice(piece);
        }
    }
}

/// Splits at the first empty line. Bare line feeds count as line ends.
pub fn split_head(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    memchr::memchr_iter(b'\n', bytes).find_map(|end| match &bytes[end + 1..] {
        [b'\r', b'\n', body @ ..] | [b'\n', body @ ..] => Some((&bytes[..end], body)),
        _ => None,
    })
}

/// Reads and unfolds header lines. The flag is false if a line was not a header.
pub fn parse_headers(block: &[u8]) -> (Vec<Header>, bool) {
    let mut headers: Vec<Header> = Vec::with_capacity(16);
    let mut intact = true;
    for line in block.split(|&byte| byte == b'\n').filter(|line| !line.trim_ascii().is_empty()) {
        if let ([b' ' | b'\t', ..], Some((_, value))) = (line, headers.last_mut()) {
            if !value.is_empty() {
                value.push(b' ');
            }
            value.extend_from_slice(line.trim_ascii());
        } else if let Some(colon) = memchr::memchr(b':', line)
            && let Ok(name) = str::from_utf8(line[..colon].trim_ascii())
            && is_token(name)
        {
            headers.push((name.to_owned(), line[colon + 1..].trim_ascii().to_vec()));
        } else {
            intact = false;
        }
    }
    (headers, intact)
}

fn too_large(max_size: usize) -> String {
    format!("the message is larger than the limit of {max_size} bytes")
}

fn is_token(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-.!%*_+`'~".contains(&byte))
}

fn parse_start(line: &str) -> Option<(Start, &str)> {
    let (first, rest) = line.split_once(' ')?;
    let is_version = |word: &str| word.get(..4).is_some_and(|start| start.eq_ignore_ascii_case("SIP/"));
    if is_version(first) {
        let (status, reason) = rest.split_once(' ').unwrap_or((rest, ""));
        let status = status.parse().ok().filter(|status| (100..700).contains(status))?;
        return Some((Start::Response { status, reason: reason.into() }, first));
    }
    let (uri, version) = rest.rsplit_once(' ')?;
    let start = Start::Request { method: first.into(), uri: uri.trim().into() };
    (is_token(first) && is_version(version)).then_some((start, version))
}

/// The reason phrase of a status that mcx sends.
pub fn reason(status: u16) -> &'static str {
    match status {
        100 => "Trying",
        180 => "Ringing",
        183 => "Session Progress",
        200 => "OK",
        400 => "Bad Request",
        403 => "Forbidden",
        404 => "Not Found",
        405 => "Method Not Allowed",
        408 => "Request Timeout",
        412 => "Conditional Request Failed",
        413 => "Request Entity Too Large",
        415 => "Unsupported Media Type",
        420 => "Bad Extension",
        422 => "Session Interval Too Small",
        423 => "Interval Too Brief",
        480 => "Temporarily Unavailable",
        481 => "Call/Transaction Does Not Exist",
        482 => "Loop Detected",
        486 => "Busy Here",
        487 => "Request Terminated",
        488 => "Not Acceptable Here",
        489 => "Bad Event",
        491 => "Request Pending",
        469 => "Bad Info Package",
        500 => "Server Internal Error",
        503 => "Service Unavailable",
        505 => "Version Not Supported",
        513 => "Message Too Large",
        _ => "Status",
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TEXT: &[u8] = b"\r\nMESSAGE tel:+1 SIP/2.0\r\nt :\r\n <tel:+1>\r\nl: 2\r\n\r\nhiMORE";

    #[test]
    fn a_stream_gives_a_message_once_it_is_whole() {
        let end = TEXT.len() - 4;
        for length in 0..end {
            assert!(Message::parse_stream(&TEXT[..length], 100).unwrap().is_none(), "{length}");
        }
        let (message, taken) = Message::parse_stream(TEXT, 100).unwrap().unwrap();
        assert_eq!((message.headers.value("To").unwrap().as_ref(), &message.body[..]), ("<tel:+1>", &b"hi"[..]));
        assert_eq!(taken, end);
        assert_eq!(Message::parse(TEXT).unwrap(), message);
    }

    #[test]
    fn a_bad_length_is_named() {
        for length in ["-1", "3", "4294967298", "18446744073709551618", "2\r\nl: 1"] {
            let text = format!("MESSAGE sip:a SIP/2.0\r\nContent-Length: {length}\r\n\r\nhi");
            let fault = Message::parse(text.as_bytes()).unwrap_err();
            assert!(fault.status == 400 && fault.cause.contains("Content-Length"), "{length}: {fault}");
        }
        assert_eq!(Message::parse_stream(TEXT, 20).unwrap_err().status, 513);
    }
}
