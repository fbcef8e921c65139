//! A small XML tree over quick-xml. Look-ups go by local name, since senders prefix, omit and mistake namespaces.

use std::borrow::Cow;
use std::fmt::{self, Write};
use std::ops::Range;

use mcx_syntax::Uri;
use mcx_syntax::text::{self, Lines};
use quick_xml::escape::resolve_predefined_entity;
use quick_xml::events::{BytesStart, Event};
use quick_xml::name::ResolveResult;
use quick_xml::{NsReader, XmlVersion};

/// The deepest nesting that is read. User profiles, the deepest documents, reach about 12.
pub const MAX_DEPTH: usize = 32;

/// The first line of every body that we write.
pub const DECLARATION: &str = "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\r\n";

/// Why XML cannot be read, and where.
#[derive(Debug, thiserror::Error)]
#[error("line {line}: {cause}")]
pub struct Fault {
    /// Counted from 1.
    pub line: u32,
    /// The cause.
    pub cause: String,
}

/// An element with all that it holds.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Element {
    /// Empty when it has none.
    pub namespace: String,
    /// The local name.
    pub name: String,
    /// All but the declarations of namespaces.
    pub attributes: Vec<Attribute>,
    /// The child elements.
    pub children: Vec<Element>,
    /// Its own text, trimmed.
    pub text: String,
    /// The line of its start tag.
    pub line: u32,
    /// Where it lies in the decoded text, with its tags.
    pub place: Range<usize>,
    /// What lies between its tags. None for an element that is one tag.
    pub content: Option<Range<usize>>,
}

/// An attribute of an [`Element`].
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Attribute {
    /// Empty when it has none.
    pub namespace: String,
    /// The local name.
    pub name: String,
    /// With its references resolved.
    pub value: String,
    /// What lies between its quotes in the decoded text.
    pub place: Range<usize>,
}

impl Element {
    /// Reads a document in any common encoding.
    pub fn parse(bytes: &[u8]) -> Result<Self, Fault> {
        let decoded = text::decode(bytes, declared_encoding(bytes));
        Self::parse_text(&decoded.map_err(|error| Fault { line: 1, cause: error.to_string() })?)
    }

    /// Reads a document that is decoded already.
    pub fn parse_text(text: &str) -> Result<Self, Fault> {
        let lines = Lines::new(text);
        let mut reader = NsReader::from_str(text);
        let mut tree = Tree { text, open: Vec::new(), root: None };
        // The reader skips a byte-order mark, and does not count it.
        let skipped = if text.starts_with('\u{feff}') { 3 } else { 0 };
        loop {
            let start = skipped + reader.buffer_position() as usize;
            let line = lines.at(start);
            let step = match reader.read_event() {
                Ok(Event::Eof) => return tree.finish(line),
                Ok(event) => tree.take(event, &reader, line, start..skipped + reader.buffer_position() as usize),
                Err(error) => {
                    let line = lines.at(reader.error_position() as usize).max(line);
                    return Err(Fault { line, cause: error.to_string() });
                }
            };
            step.map_err(|error| Fault { line, cause: error.to_string() })?;
        }
    }

    /// The first element that passes `test`, of this one and all within it, in the order of their start tags.
    pub fn search(&self, test: &impl Fn(&Self) -> bool) -> Option<&Self> {
        if test(self) { Some(self) } else { self.children.iter().find_map(|child| child.search(test)) }
    }

    /// Whether this is its local name, in any letter case.
    pub fn is(&self, name: &str) -> bool {
        self.name.eq_ignore_ascii_case(name)
    }

    /// An attribute, by local name.
    pub fn attribute(&self, name: &str) -> Option<&str> {
        self.attributes.iter().find(|found| found.name.eq_ignore_ascii_case(name)).map(|found| found.value.trim())
    }

    /// Every element at the end of a path of names. `anyExt` is looked through, since releases move elements there.
    pub fn all(&self, path: &[&str]) -> Vec<&Self> {
        let mut found = Vec::new();
        self.collect(path, &mut found);
        found
    }

    fn collect<'a>(&'a self, path: &[&str], found: &mut Vec<&'a Self>) {
        let Some((name, rest)) = path.split_first() else { return found.push(self) };
        for child in &self.children {
            if child.is(name) {
                child.collect(rest, found);
            } else if child.is("anyExt") {
                child.collect(path, found);
            }
        }
    }

    /// The first of [`Self::all`].
    pub fn find(&self, path: &[&str]) -> Option<&Self> {
        self.all(path).first().copied()
    }

    /// Its text as an `xs:boolean`, in any letter case.
    pub fn boolean(&self) -> Result<bool, Fault> {
        boolean(&self.text).ok_or_else(|| self.fault("is neither true nor false"))
    }

    /// A URI that it holds. `user@host` is taken as a SIP URI.
    pub fn uri(&self, text: &str) -> Result<Uri, Fault> {
        identity(text).map_err(|error| self.fault(&format!("is unreadable: {error}")))
    }

    /// The URI in an attribute that it must have.
    pub(crate) fn uri_attribute(&self, name: &str) -> Result<Uri, Fault> {
        self.uri(self.attribute(name).ok_or_else(|| self.fault(&format!("has no {name} attribute")))?)
    }

    /// A fault that names this element.
    pub fn fault(&self, predicate: &str) -> Fault {
        Fault { line: self.line, cause: format!("<{}> {predicate}", self.name) }
    }

    /// Writes it where `inherited` is the default namespace. An element without a namespace takes that one.
    pub fn write(&self, out: &mut String, inherited: &str) {
        let _ = write!(out, "<{}", self.name);
        let namespace = if self.namespace.is_empty() { inherited } else { &self.namespace };
        if namespace != inherited {
            write_attribute(out, "xmlns", namespace);
        }
        for (index, Attribute { namespace, name, value, .. }) in self.attributes.iter().enumerate() {
            match namespace.as_str() {
                "" => write_attribute(out, name, value),
                "http://www.w3.org/XML/1998/namespace" => write_attribute(out, &format!("xml:{name}"), value),
                _ => {
                    write_attribute(out, &format!("xmlns:a{index}"), namespace);
                    write_attribute(out, &format!("a{index}:{name}"), value);
                }
            }
        }
        let _ = write!(out, ">{}", escape(&self.text));
        for child in &self.children {
            child.write(out, namespace);
        }
        let _ = write!(out, "</{}>", self.name);
    }
}

struct Tree<'a> {
    text: &'a str,
    open: Vec<Element>,
    root: Option<Element>,
}

impl Tree<'_> {
    fn take(&mut self, event: Event, reader: &NsReader<&[u8]>, line: u32, place: Range<usize>) -> anyhow::Result<()> {
        match event {
            Event::Start(start) => self.open(&start, reader, line, place)?,
            Event::Empty(start) => {
                self.open(&start, reader, line, place)?;
                self.close(None);
            }
            Event::End(_) => self.close(Some(place)),
            Event::Text(text) => self.append(&text.xml10_content())?,
            Event::CData(text) => self.append(&text.xml10_content())?,
            Event::GeneralRef(name) => match (name.resolve_char_ref()?, resolve_predefined_entity(&name)) {
                (Some(character), _) => self.append(character.encode_utf8(&mut [0; 4]))?,
                (None, Some(text)) => self.append(text)?,
                (None, None) => anyhow::bail!("an unknown entity; write a literal & as &amp;"),
            },
            Event::DocType(_) => anyhow::bail!("a DOCTYPE is not allowed"),
            _ => {}
        }
        Ok(())
    }

    fn append(&mut self, text: &str) -> anyhow::Result<()> {
        let is_padding = || text.chars().all(|c| c.is_whitespace() || matches!(c, '\0' | '\u{1a}'));
        match self.open.last_mut() {
            Some(element) if element.text.is_empty() => element.text.push_str(text.trim_start()),
            Some(element) => element.text.push_str(text),
            None => anyhow::ensure!(is_padding(), "text outside the root element"),
        }
        Ok(())
    }

    fn open(
        &mut self,
        tag: &BytesStart,
        reader: &NsReader<&[u8]>,
        line: u32,
        place: Range<usize>,
    ) -> anyhow::Result<()> {
        anyhow::ensure!(self.root.is_none(), "a second root element");
        anyhow::ensure!(self.open.len() < MAX_DEPTH, "nested deeper than the limit of {MAX_DEPTH}");
        let namespace_of = |resolved| match resolved {
            ResolveResult::Bound(namespace) => namespace.into_inner().to_owned(),
            _ => String::new(),
        };
        let (namespace, name) = reader.resolver().resolve_element(tag.name());
        let name = checked_name(name.into_inner())?;
        let mut element = Element { namespace: namespace_of(namespace), name, line, place, ..Element::default() };
        for attribute in tag.attributes() {
            let attribute = attribute?;
            if attribute.key.as_namespace_binding().is_none() {
                let (namespace, name) = reader.resolver().resolve_attribute(attribute.key);
                let start = attribute.value.as_ptr().addr() - self.text.as_ptr().addr();
                element.attributes.push(Attribute {
                    namespace: namespace_of(namespace),
                    name: checked_name(name.into_inner())?,
                    value: attribute.normalized_value(XmlVersion::Implicit1_0)?.into_owned(),
                    place: start..start + attribute.value.len(),
                });
            }
        }
        self.open.push(element);
        Ok(())
    }

    fn close(&mut self, end_tag: Option<Range<usize>>) {
        let Some(mut element) = self.open.pop() else { return };
        if let Some(end_tag) = end_tag {
            element.content = Some(element.place.end..end_tag.start);
            element.place.end = end_tag.end;
        }
        element.text.truncate(element.text.trim_end().len());
        match self.open.last_mut() {
            Some(parent) => parent.children.push(element),
            None => self.root = Some(element),
        }
    }

    fn finish(mut self, line: u32) -> Result<Element, Fault> {
        match self.open.pop() {
            Some(element) => Err(element.fault("is never closed")),
            None => self.root.ok_or(Fault { line, cause: "there is no root element".into() }),
        }
    }
}

/// quick-xml takes any name, and we may write it out again.
fn checked_name(name: &str) -> anyhow::Result<String> {
    let is_ascii_name = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
    let valid = name.starts_with(|c: char| c.is_alphabetic() || c == '_')
        && (is_ascii_name || name.chars().all(|c| c.is_alphanumeric() || matches!(c, '_' | '-' | '.')));
    anyhow::ensure!(valid, "a name that XML does not allow");
    Ok(name.to_owned())
}

fn declared_encoding(bytes: &[u8]) -> Option<&str> {
    let declaration = bytes.trim_ascii_start().strip_prefix(b"<?xml")?;
    let declaration = str::from_utf8(&declaration[..memchr::memchr(b'>', declaration)?]).ok()?;
    declaration.split_once("encoding")?.1.split(['"', '\'']).nth(1)
}

/// A document in any common encoding as UTF-8, without a declaration that says otherwise.
pub fn as_utf_8(bytes: &[u8]) -> anyhow::Result<Cow<'_, str>> {
    let text = text::decode(bytes, declared_encoding(bytes))?;
    let is_misdeclared = declared_encoding(text.as_bytes()).is_some_and(|name| !name.eq_ignore_ascii_case("UTF-8"));
    Ok(if is_misdeclared { without_declaration(&text).to_owned().into() } else { text })
}

/// What follows the XML declaration, if there is one.
pub fn without_declaration(text: &str) -> &str {
    let declaration = text.trim_start().strip_prefix("<?xml").filter(|rest| rest.starts_with(char::is_whitespace));
    declaration.and_then(|rest| rest.split_once("?>")).map_or(text, |(_, rest)| rest)
}

/// Reads an `xs:boolean`, in any letter case.
pub fn boolean(text: &str) -> Option<bool> {
    let is = |word: &str, digit| text == digit || text.eq_ignore_ascii_case(word);
    is("true", "1").then_some(true).or(is("false", "0").then_some(false))
}

/// Reads the ID of a user, group or alias. `user@host` is taken as a SIP URI.
pub fn identity(text: &str) -> anyhow::Result<Uri> {
    if text.contains('@') && !text.contains(':') { Uri::parse(&format!("sip:{text}")) } else { Uri::parse(text) }
}

/// Text as XML content or an attribute's value. Characters that XML 1.0 cannot hold become U+FFFD.
pub fn escape(text: &str) -> impl fmt::Display {
    fmt::from_fn(move |out| {
        let is_special = |c: char| matches!(c, '<' | '>' | '&' | '"' | '\0'..' ' | '\u{fffe}' | '\u{ffff}');
        let mut start = 0;
        for (index, special) in text.match_indices(is_special) {
            out.write_str(&text[start..index])?;
            out.write_str(match special {
                "<" => "&lt;",
                ">" => "&gt;",
                "&" => "&amp;",
                "\"" => "&quot;",
                "\t" => "&#9;",
                "\n" => "&#10;",
                "\r" => "&#13;",
                _ => "\u{fffd}",
            })?;
            start = index + special.len();
        }
        out.write_str(&text[start..])
    })
}

/// Appends ` name="value"`.
pub fn write_attribute(out: &mut String, name: &str, value: &str) {
    let _ = write!(out, " {name}=\"{}\"", escape(value));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_element_and_attribute_knows_its_place_in_the_text() {
        for mark in ["", "\u{feff}"] {
            let text = format!(
                "{mark}<?xml version='1.0'?>\n<é a = 'x &amp; y'><b/> <!-- c --><p:d xmlns:p='n'></p:d ></é>\n"
            );
            let root = Element::parse_text(&text).unwrap();
            let [empty, open] = &root.children[..] else { panic!("{root:?}") };
            assert_eq!(&text[root.attributes[0].place.clone()], "x &amp; y");
            assert_eq!(&text[root.content.clone().unwrap()], "<b/> <!-- c --><p:d xmlns:p='n'></p:d >");
            assert_eq!((&text[empty.place.clone()], &empty.content), ("<b/>", &None));
            assert_eq!(&text[open.place.clone()], "<p:d xmlns:p='n'></p:d >");
            assert!(open.content.clone().unwrap().is_empty());
        }
    }
}
