//! A small XML tree over quick-xml. Look-ups go by local name, since senders prefix, omit and mistake namespaces.

use std::borrow::Cow;
use std::fmt::{self, Write};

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
    /// The namespace, local name and value of each attribute.
    pub attributes: Vec<(String, String, String)>,
    /// The child elements.
    pub children: Vec<Element>,
    /// Its own text, trimmed.
    pub text: String,
    /// The line of its start tag.
    pub line: u32,
}

impl Element {
    /// Reads a document in any common encoding.
    pub fn parse(bytes: &[u8]) -> Result<Self, Fault> {
        let decoded = text::decode(bytes, declared_encoding(bytes));
        let text = decoded.map_err(|error| Fault { line: 1, cause: error.to_string() })?;
        let lines = Lines::new(&text);
        let mut reader = NsReader::from_str(&text);
        reader.config_mut().expand_empty_elements = true;
        let mut tree = Tree::default();
        loop {
            let line = lines.at(reader.buffer_position() as usize);
            let step = match reader.read_event() {
                Ok(Event::Eof) => return tree.finish(line),
                Ok(event) => tree.take(event, &reader, line),
                Err(error) => {
                    let line = lines.at(reader.error_position() as usize).max(line);
                    return Err(Fault { line, cause: error.to_string() });
                }
            };
            step.map_err(|error| Fault { line, cause: error.to_string() })?;
        }
    }

    /// Whether this is its local name, in any letter case.
    pub fn is(&self, name: &str) -> bool {
        self.name.eq_ignore_ascii_case(name)
    }

    /// An attribute, by local name.
    pub fn attribute(&self, name: &str) -> Option<&str> {
        self.attributes.iter().find(|(_, found, _)| found.eq_ignore_ascii_case(name)).map(|(.., value)| value.trim())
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
        for (index, (namespace, name, value)) in self.attributes.iter().enumerate() {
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

#[derive(Default)]
struct Tree {
    open: Vec<Element>,
    root: Option<Element>,
}

impl Tree {
    fn take(&mut self, event: Event, reader: &NsReader<&[u8]>, line: u32) -> anyhow::Result<()> {
        match event {
            Event::Start(start) => {
                anyhow::ensure!(self.root.is_none(), "a second root element");
                anyhow::ensure!(self.open.len() < MAX_DEPTH, "nested deeper than the limit of {MAX_DEPTH}");
                self.open.push(read_start(&start, reader, line)?);
            }
            Event::End(_) => self.close(),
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

    fn close(&mut self) {
        let Some(mut element) = self.open.pop() else { return };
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

fn read_start(start: &BytesStart, reader: &NsReader<&[u8]>, line: u32) -> anyhow::Result<Element> {
    let namespace_of = |resolved| match resolved {
        ResolveResult::Bound(namespace) => namespace.into_inner().to_owned(),
        _ => String::new(),
    };
    let (namespace, name) = reader.resolver().resolve_element(start.name());
    let name = checked_name(name.into_inner())?;
    let mut element = Element { namespace: namespace_of(namespace), name, line, ..Element::default() };
    for attribute in start.attributes() {
        let attribute = attribute?;
        if attribute.key.as_namespace_binding().is_none() {
            let (namespace, name) = reader.resolver().resolve_attribute(attribute.key);
            let value = attribute.normalized_value(XmlVersion::Implicit1_0)?.into_owned();
            element.attributes.push((namespace_of(namespace), checked_name(name.into_inner())?, value));
        }
    }
    Ok(element)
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
