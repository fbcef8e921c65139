//! Compressed bodies (RFC 3261, 20.12).

use std::io::Read;

use flate2::read::{DeflateDecoder, MultiGzDecoder, ZlibDecoder};
use mcx_syntax::header::{Header, Headers};

/// The value of our Accept-Encoding.
pub const ACCEPTED: &str = "gzip, deflate, identity";
/// The most that a body may inflate to.
pub const MAX_INFLATED_BYTES: usize = 256 << 10;
const MAX_LAYERS: usize = 3;

/// Why a body cannot be inflated.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Fault {
    /// Its coding is not among [`ACCEPTED`], or it has too many.
    #[error("Content-Encoding is not one to {MAX_LAYERS} of {ACCEPTED}")]
    Unsupported,
    /// It passes [`MAX_INFLATED_BYTES`].
    #[error("the body inflates past the limit of {MAX_INFLATED_BYTES} bytes")]
    TooLarge,
    /// It is not what its coding says.
    #[error("the body is not compressed as Content-Encoding says")]
    Damaged,
}

/// The body of a message with these headers, if it is compressed.
pub fn inflate(headers: &[Header], body: &[u8]) -> Result<Option<Vec<u8>>, Fault> {
    let mut codings = headers.items("Content-Encoding");
    codings.retain(|coding| !coding.eq_ignore_ascii_case("identity") && !body.is_empty());
    if codings.len() > MAX_LAYERS {
        return Err(Fault::Unsupported);
    }
    let mut inflated = None::<Vec<u8>>;
    for coding in codings.iter().rev() {
        let bytes = inflated.as_deref().unwrap_or(body);
        inflated = Some(match coding.to_ascii_lowercase().as_str() {
            "gzip" | "x-gzip" => read(MultiGzDecoder::new(bytes))?,
            // Some senders leave out the zlib wrapper.
            "deflate" => match read(ZlibDecoder::new(bytes)) {
                Err(Fault::Damaged) => read(DeflateDecoder::new(bytes))?,
                wrapped => wrapped?,
            },
            _ => return Err(Fault::Unsupported),
        });
    }
    Ok(inflated)
}

fn read(decoder: impl Read) -> Result<Vec<u8>, Fault> {
    let mut bytes = Vec::new();
    decoder.take(MAX_INFLATED_BYTES as u64 + 1).read_to_end(&mut bytes).map_err(|_| Fault::Damaged)?;
    if bytes.len() > MAX_INFLATED_BYTES { Err(Fault::TooLarge) } else { Ok(bytes) }
}
