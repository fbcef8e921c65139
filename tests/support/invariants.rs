//! What holds for any input at all. The property tests and the fuzz targets both check these.

use mcx_contract::types::{Arrival, Effect, Origin, Outcome, Request, Response, Verdict};
use mcx_procedures::{Plugin, read_document, read_settings};
use mcx_syntax::header::{self, Header};
use mcx_syntax::{Message, Uri, capture, text};
use mcx_wire::documents::{AdHocPermission, Permission, Profile, Target, group_xml};
use mcx_wire::pidf::{self, Presence, Topic};
use mcx_wire::{Body, Info, Service, location, parts, xml};

use crate::native::{Native, table};

/// Stands between the messages of an input to [`requests`].
pub const SEPARATOR: &str = "\n====\n";
pub const AREAS: &str = r#"{"type": "FeatureCollection", "features": [
 {"type": "Feature", "properties": {"name": "Yard", "group": "fire"}, "geometry": {"type": "Polygon", "coordinates":
  [[[10, 47], [12, 47], [12, 49], [10, 49], [10, 47]], [[10.1, 47.1], [10.2, 47.1], [10.2, 47.2], [10.1, 47.1]]]}},
 {"type": "Feature", "properties": {"name": "Tank", "alert": true, "radius": 80},
  "geometry": {"type": "Point", "coordinates": [11, 48]}}]}"#;

/// Messages, headers, URIs and captures.
pub fn sip(bytes: &[u8]) {
    if let Ok(message) = Message::parse(bytes) {
        let written = message.to_bytes();
        let (again, length) = Message::parse_stream(&written, usize::MAX).unwrap().unwrap();
        assert_eq!((again.to_bytes(), length), (written.clone(), written.len()));
    }
    let _ = Message::parse_stream(bytes, 4000);
    let Ok(text) = text::decode(bytes, None) else { return };
    let _ = (capture::read(&text), header::parameter(&text, "tag"), header::quote(&text));
    for uri in text.lines().map(header::address_uri).flat_map(Uri::parse).chain(mcx_syntax::uri::identities_in(&text)) {
        assert!(uri.is_same_identity(&uri.as_identity()), "{uri}");
        assert!(uri.as_str().bytes().all(|byte| byte.is_ascii_graphic() && !b"<>\"".contains(&byte)), "{uri}");
        assert_eq!(Uri::parse(uri.as_str()).unwrap(), uri);
    }
}

/// Multipart, XML, and each kind of body and document.
pub fn bodies(bytes: &[u8]) {
    for coding in ["gzip", "deflate"] {
        let inflated = mcx_wire::encoding::inflate(&[header::header("Content-Encoding", coding)], bytes);
        assert!(inflated.ok().flatten().is_none_or(|it| it.len() <= mcx_wire::encoding::MAX_INFLATED_BYTES));
    }
    if let Ok(body) = Body::parse(&[header::header("Content-Type", "multipart/mixed;boundary=cut")], bytes) {
        let _ = (parts::filtered_tuple(&body), parts::selected_profile(&body), parts::listed_user(&body));
        let (content_type, written) = body.write();
        if body.0.len() > 1 {
            let contents = |body: &Body| body.0.iter().map(|part| part.bytes.to_vec()).collect::<Vec<_>>();
            assert_eq!(contents(&Body::parse(&[content_type], &written).unwrap()), contents(&body));
        }
    }
    for info in Service::ALL.into_iter().flat_map(|service| Info::parse(service, bytes)) {
        assert_eq!(Info::parse(info.service, info.to_xml().as_bytes()).unwrap().to_xml(), info.to_xml());
    }
    if let Ok(presence) = Presence::parse(bytes, Topic::UserAffiliations) {
        xml::Element::parse(presence.to_xml(Service::Mcptt).as_bytes()).unwrap();
    }
    let _ = (pidf::parse_commands(bytes), location::Position::from_xml(bytes), location::Report::read(bytes));
    read_document("any", bytes);
}

fn site() -> Native {
    let site = Native::default();
    let id = |name: &str| Uri::parse(&format!("sip:{name}@mc.example")).unwrap();
    let mut tables = vec![table(
        "partner",
        &[
            ("domain", "partner.example"),
            ("mcdata.participating", "sip:pf@partner.example"),
            ("mcdata.controlling", "sip:cf@partner.example"),
        ],
    )];
    tables.push(table(
        "mcdata",
        &[("participating", "sip:mcdata-pf@mc.example"), ("controlling", "sip:mcdata-cf@mc.example")],
    ));
    for name in ["alice", "bob"] {
        tables.push(table(
            "binding",
            &[("user", id(name).as_str()), ("identity", &format!("sip:{name}@ims.mc.example"))],
        ));
        let permissions = Permission::ALL.into();
        let any = || Target::Any;
        let profile = Profile {
            permissions,
            alert_group: any(),
            alert_user: any(),
            emergency_group: any(),
            emergency_user: any(),
            ..Profile::new(Service::Mcdata, id(name))
        };
        site.define(read_document(name, profile.to_xml_allowing(AdHocPermission::ALL).as_bytes()));
    }
    site.define(read_document("fire", group_xml(&id("fire"), &[id("alice"), id("bob")]).as_bytes()));
    site.define(read_document("areas", AREAS.as_bytes()));
    tables.push(table("location", &[]));
    site.define(read_settings(&tables.concat()));
    site.now.set(1_800_000_000_000);
    site
}

fn stay_on_one_line(headers: &[Header]) {
    assert!(headers.iter().all(|(_, value)| !value.contains(&b'\r') && !value.contains(&b'\n')), "{headers:?}");
}

/// The procedures never trap, and nothing that they are sent starts a header in what they send.
/// A response answers the latest request that they sent, and anything else lets their timers fire.
pub fn requests(bytes: &[u8]) {
    thread_local! { static SITE: Native = site() }
    let host = Native::default();
    SITE.with(|site| (*host.state.borrow_mut() = site.state.borrow().clone(), host.now.set(site.now.get())));
    let plugin = Plugin::new(host.clone());
    let mut sent = Vec::new();
    let mut timers = Vec::<String>::new();
    for piece in String::from_utf8_lossy(bytes).split(SEPARATOR).take(12) {
        let effects = match Message::parse_nested(piece.as_bytes()) {
            Ok(Message { start: mcx_syntax::message::Start::Request { method, uri }, headers, body }) => {
                let arrival = Arrival {
                    transaction: String::new(),
                    origin: Origin::Trusted,
                    congested: false,
                    local_contact: None,
                    flow: None,
                };
                let Verdict::Handled(effects) = plugin.on_request(&Request { method, uri, headers, body }, &arrival)
                else {
                    continue;
                };
                effects
            }
            Ok(response) => {
                let Some((token, number)) = sent.pop() else { continue };
                let status = response.status().unwrap();
                let Message { headers, body, .. } = response;
                plugin.on_response(&[Outcome {
                    token,
                    number,
                    response: Response { status, reason: String::new(), headers, body },
                }])
            }
            Err(_) => {
                host.now.set(host.now.get() + 10_000 * piece.len() as u64);
                timers.drain(..).flat_map(|key| plugin.on_timer(&key)).collect()
            }
        };
        let mut effects = std::collections::VecDeque::from(effects);
        while let Some(effect) = effects.pop_front() {
            match effect {
                Effect::Reply(reply) => stay_on_one_line(&reply.response.headers),
                Effect::Send(outgoing) => {
                    stay_on_one_line(&outgoing.headers);
                    let dialog =
                        outgoing.dialog.iter().flat_map(|it| [&it.call_id, &it.to_uri].into_iter().chain(&it.to_tag));
                    assert!(
                        dialog
                            .chain(outgoing.copies.iter().map(|copy| &copy.uri))
                            .all(|text| !text.contains(['\r', '\n']))
                    );
                    sent.extend(outgoing.copies.iter().map(|copy| (outgoing.token.clone(), copy.number)));
                }
                Effect::SetTimer(timer) => timers.push(timer.key),
                Effect::Media(request) => {
                    effects.extend(plugin.on_media(&request.token, Ok(b"v=0\r\nm=x\r\n".to_vec())))
                }
                Effect::CancelTimer(_) | Effect::Notify(_) => {}
            }
        }
    }
    for alert in plugin.standing() {
        plugin.recipients(&alert.id);
    }
}
