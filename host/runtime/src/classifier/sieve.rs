//! The component's quick test for requests that cannot be its own.

use memchr::memmem::Finder;

use crate::wit;

/// See [`crate::Host::sieve`].
pub struct Sieve {
    uri_words: Vec<String>,
    /// Looked for in the whole message, which is quicker than finding its To header and its body.
    words: Vec<Finder<'static>>,
    third_party_register: bool,
}

impl Sieve {
    pub(crate) fn new(wit::Sieve { uri_words, to_tag_prefix, body_words, third_party_register }: wit::Sieve) -> Self {
        let words = body_words.iter().chain([&to_tag_prefix]).map(|word| Finder::new(word).into_owned()).collect();
        Self { uri_words, words, third_party_register }
    }

    /// False only for a request that is not the component's. `message` is the whole request, as it arrived.
    pub fn admits(&self, uri: &[u8], message: &[u8], is_third_party_register: bool) -> bool {
        let is_in_uri = |word: &String| {
            word.is_empty() || uri.windows(word.len()).any(|window| window.eq_ignore_ascii_case(word.as_bytes()))
        };
        uri.contains(&b'%')
            || self.uri_words.iter().any(is_in_uri)
            || (self.third_party_register && is_third_party_register)
            || self.words.iter().any(|word| word.find(message).is_some())
    }
}
