//! Tells our XML documents, even damaged ones, from the other files that come to lie among them.

use quick_xml::Reader;
use quick_xml::events::Event;

use crate::Service;

/// The roots besides those of the user profiles. `mcx-protection` reads the last three.
const ROOTS: [&str; 5] =
    ["group", "service-configuration-info", "KmsResponse", "SignedKmsResponse", "signalling-protection-key"];
/// A file may be huge, and only its start is looked at.
const HEAD_BYTES: usize = 32 << 10;

/// Whether a file begins as one of our documents does. If it then cannot be read, it is damaged.
pub fn is_recognised(file_name: &str, content: &[u8]) -> bool {
    // Our names are ASCII, so this will do for UTF-16 too.
    let head = content.iter().take(HEAD_BYTES).filter(|byte| byte.is_ascii_graphic() || byte.is_ascii_whitespace());
    let head: String = head.map(|byte| char::from(*byte)).collect();
    let is_named = file_name.to_ascii_lowercase().ends_with(".xml");
    let is_markup = head.trim_start().starts_with('<');
    if !is_named && !is_markup {
        return false;
    }
    let has_our_namespace = ["=\"urn:3gpp:", "='urn:3gpp:", "urn:oma:xml:poc:"].iter().any(|it| head.contains(it));
    let mut reader = Reader::from_str(&head);
    loop {
        match reader.read_event() {
            Ok(Event::Start(root) | Event::Empty(root)) => {
                return is_our_root(root.local_name().into_inner()) || (is_named && has_our_namespace);
            }
            // It breaks off before its root. A full disk or a crash leaves a document empty, or full of zeros.
            Ok(Event::Eof) | Err(_) => return has_our_namespace || (is_named && (is_markup || head.trim().is_empty())),
            Ok(_) => {}
        }
    }
}

fn is_our_root(name: &str) -> bool {
    ROOTS.iter().any(|root| root.eq_ignore_ascii_case(name))
        || Service::ALL.iter().any(|service| name.eq_ignore_ascii_case(&format!("{service}-user-profile")))
}
