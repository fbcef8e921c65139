//! The files of the operators' console: those of `page/`, and Leaflet, which `build.rs` provides.
//!
//! This crate serves nothing itself. To read the page's code, start at `page/page.js`.

/// A file that the browser asks for.
pub struct File {
    /// The path of its URL, such as `/page.js`.
    pub path: &'static str,
    /// Its `Content-Type`.
    pub media_type: &'static str,
    /// Its content.
    pub bytes: &'static [u8],
}

const HTML: &str = "text/html; charset=utf-8";
const STYLE: &str = "text/css; charset=utf-8";
const SCRIPT: &str = "text/javascript; charset=utf-8";

macro_rules! file_of {
    ($folder:expr, $name:literal, $media_type:expr) => {
        File { path: concat!("/", $name), media_type: $media_type, bytes: include_bytes!(concat!($folder, "/", $name)) }
    };
}

/// All that the console loads from its server, besides data.
pub const FILES: &[File] = &[
    File { path: "/", media_type: HTML, bytes: include_bytes!("../page/page.html") },
    file_of!(env!("OUT_DIR"), "leaflet.css", STYLE),
    file_of!(env!("OUT_DIR"), "leaflet.js", SCRIPT),
    file_of!("../page", "page.css", STYLE),
    file_of!("../page", "cards.css", STYLE),
    file_of!("../page", "map.css", STYLE),
    file_of!("../page", "actions.js", SCRIPT),
    file_of!("../page", "affiliations.js", SCRIPT),
    file_of!("../page", "alarm.js", SCRIPT),
    file_of!("../page", "alerts.js", SCRIPT),
    file_of!("../page", "areas.js", SCRIPT),
    file_of!("../page", "board.js", SCRIPT),
    file_of!("../page", "dom.js", SCRIPT),
    file_of!("../page", "grid.js", SCRIPT),
    file_of!("../page", "groups.js", SCRIPT),
    file_of!("../page", "history.js", SCRIPT),
    file_of!("../page", "map.js", SCRIPT),
    file_of!("../page", "page.js", SCRIPT),
    file_of!("../page", "refusals.js", SCRIPT),
    file_of!("../page", "server.js", SCRIPT),
    file_of!("../page", "site.js", SCRIPT),
    file_of!("../page", "sound.js", SCRIPT),
    file_of!("../page", "steady.js", SCRIPT),
    file_of!("../page", "tabs.js", SCRIPT),
    file_of!("../page", "text.js", SCRIPT),
    file_of!("../page", "users.js", SCRIPT),
];
