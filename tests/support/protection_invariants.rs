//! What holds for any input to signalling protection. The property tests and a fuzz target both check it.

use mcx_protection::kms::Response;
use mcx_protection::mikey::IMessage;
use mcx_protection::spk::Spk;
use mcx_protection::{Key, KeyId, Nonces, Received, Secret, Template};
use mcx_syntax::header::{Header, header};
use mcx_wire::Body;
use mcx_wire::documents::Switches;
use mcx_wire::xml::{Element, escape};

pub fn key() -> Key {
    Key::derive(&Secret([1; 16]), KeyId([0x20, 0, 0, 1]), "sip:alice@mc.example")
}

/// An element without what protection may change: the mark that it adds, the places, and characters that XML forbids.
fn meaning(mut element: Element) -> Element {
    element.attributes.retain(|attribute| !attribute.name.eq_ignore_ascii_case("type"));
    for attribute in &mut element.attributes {
        let escaped = escape(attribute.value.trim()).to_string();
        attribute.value = escaped;
        attribute.place = 0..0;
    }
    let children = element.children.into_iter().map(meaning).collect();
    Element { line: 0, place: 0..0, content: None, children, ..element }
}

fn open(headers: &[Header], body: &[u8]) -> Option<Vec<Vec<u8>>> {
    let body = Body::parse(headers, body).ok()?;
    Some(Received::new(&body).open(&key()).ok()?.0.iter().map(|part| part.bytes.to_vec()).collect())
}

/// The input is taken as an I_MESSAGE, a document, one XML part and a multipart. Nothing panics; and whatever is
/// sealed opens again, and says what it did.
pub fn protection(bytes: &[u8]) {
    let _ = IMessage::parse(bytes);
    if let Ok(root) = Element::parse(bytes) {
        let _ = (Response::read(&root, &mut Vec::new()), Spk::read(&root));
    }
    for kind in ["application/xml", "multipart/mixed;boundary=mcx-part"] {
        let mut headers = vec![header("Content-Type", kind)];
        let _ = open(&headers, bytes);
        let Ok(body) = Body::parse(&headers, bytes) else { continue };
        let received = Received::new(&body);
        let _ = (received.has_clear_part(), received.encrypts("-client-id"));
        let Some(template) = Template::new(&headers, bytes, None, Switches::ON).expect("what parses is sealed") else {
            continue;
        };
        template.describe(&mut headers);
        let sealed = template.seal(&key(), &mut Nonces::new(|| 1), &[]);
        if kind == "application/xml" && template.omitted.is_empty() {
            let opened = open(&headers, &sealed).expect("what is sealed opens");
            if !received.is_encrypted() {
                assert_eq!(Element::parse(&opened[0]).map(meaning).ok(), Element::parse(bytes).map(meaning).ok());
            }
        }
    }
}
