//! The component's quick test for requests that cannot be its own.

use memchr::memmem::Finder;

use crate::wit;

/// See [`crate::Host::sieve`].
pub struct Sieve {
    uri_words: Vec<String>,
    to_tag_prefix: String,
    body_words: Vec<Finder<'static>>,
    third_party_register: bool,
}

impl Sieve {
    pub(crate) fn new(wit::Sieve { uri_words, to_tag_prefix, body_words, third_party_register }: wit::Sieve) -> Self {
        let body_words = body_words.iter().map(|word| Finder::new(word).into_owned()).collect();
        Self { uri_words, to_tag_prefix, body_words, third_party_register }
    }

    /// False only for a request that is not the component's.
    pub fn admits(&self, uri: &[u8], to_tag: &[u8], body: &[u8], is_third_party_register: bool) -> bool {
        let is_in_uri = |word: &String| {
            word.is_empty() || uri.windows(word.len()).any(|window| window.eq_ignore_ascii_case(word.as_bytes()))
        };
        uri.contains(&b'%')
            || self.uri_words.iter().any(is_in_uri)
            || to_tag.starts_with(self.to_tag_prefix.as_bytes())
            || (self.third_party_register && is_third_party_register)
            || self.body_words.iter().any(|word| word.find(body).is_some())
    }
}
