//! The files of the operators' console.

/// One file of the page.
pub struct File {
    /// Where it is served.
    pub path: &'static str,
    /// Its Content-Type.
    pub media_type: &'static str,
    /// Its content.
    pub bytes: &'static [u8],
}

/// All of them.
pub const FILES: &[File] = &[];
