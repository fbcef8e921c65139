//! Cuts TOML into sections by its tokens, without the memory that parsing it takes.

use std::borrow::Cow;

use toml_parser::Source;
use toml_parser::lexer::TokenKind;

/// A table's header with its keys, or one key that stands before the first header.
pub(crate) struct Section<'a> {
    /// The first part of that header or key: "sip" for `[sip.tls]`.
    pub(crate) name: Cow<'a, str>,
    pub(crate) text: &'a str,
}

/// Together they are the whole text.
pub(crate) fn sections(text: &str) -> Vec<Section<'_>> {
    let source = Source::new(text);
    let mut sections = Vec::new();
    let mut name = None;
    let mut start = 0;
    let mut line_start = Some(0);
    let mut open_brackets = 0_usize;
    let mut is_under_header = false;
    for token in source.lex() {
        let kind = token.kind();
        match kind {
            TokenKind::Whitespace | TokenKind::Comment | TokenKind::Eof => continue,
            TokenKind::Newline if open_brackets == 0 => {
                line_start = Some(token.span().end());
                continue;
            }
            TokenKind::LeftSquareBracket | TokenKind::LeftCurlyBracket => open_brackets += 1,
            TokenKind::RightSquareBracket | TokenKind::RightCurlyBracket => {
                open_brackets = open_brackets.saturating_sub(1);
            }
            _ => {}
        }
        let is_bracket = kind == TokenKind::LeftSquareBracket;
        if let Some(end) = line_start.take()
            && (is_bracket || !is_under_header)
        {
            sections.push(Section { name: name.take().unwrap_or_default(), text: &text[start..end] });
            start = end;
            is_under_header = is_bracket;
        }
        if name.is_none()
            && !is_bracket
            && let Some(key) = source.get(token)
        {
            // The parser will report a key that cannot be decoded.
            key.decode_key(name.insert(Cow::Borrowed("")), &mut ());
        }
    }
    sections.push(Section { name: name.unwrap_or_default(), text: &text[start..] });
    sections
}

pub(crate) fn line_breaks(text: &str) -> u32 {
    text.bytes().filter(|byte| *byte == b'\n').count() as u32
}
