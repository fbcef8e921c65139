//! Requests, written out from the clauses and not by the component's own writers.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use mcx_syntax::header;

use crate::{Edit, Message, Service, id};

/// A client; or, once [`Device::through`] has been called, the participating function that speaks for it.
#[derive(Clone, Debug)]
pub struct Device {
    /// Its service.
    pub service: Service,
    /// Its user's ID.
    pub user: String,
    /// What goes in P-Asserted-Identity.
    pub identity: String,
    /// Its client ID.
    pub client: String,
    /// The Request-URI of its requests.
    pub server: String,
}

/// A media type and its content.
type Part = (String, String);

/// An info body. An element's name may lack the service's prefix.
pub fn info(service: Service, values: &[(&str, &str)]) -> Part {
    let mut params = String::new();
    let mut extensions = String::new();
    for &(name, value) in values {
        let has_prefix = name.ends_with("-id") || ["request-uri", "access-token"].contains(&name);
        let name = if has_prefix { format!("{service}-{name}") } else { name.to_owned() };
        let is_data_flag = service == Service::Mcdata && name.ends_with("-ind") && name != "alert-ind";
        let kind = match value {
            _ if is_data_flag || name.ends_with("-type") || name == "mc-org" => "",
            "true" | "false" => "Boolean",
            _ if name.ends_with("client-id") || name.ends_with("token") => "String",
            _ => "URI",
        };
        let out = if is_data_flag || name == "functional-alias-URI" { &mut extensions } else { &mut params };
        *out += &match kind {
            "" => format!("<{name}>{value}</{name}>"),
            _ => format!("<{name} type=\"Normal\"><{service}{kind}>{value}</{service}{kind}></{name}>"),
        };
    }
    if !extensions.is_empty() {
        params += &format!("<anyExt>{extensions}</anyExt>");
    }
    let xml = format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\r\n<{service}info xmlns=\"urn:3gpp:ns:{service}Info:1.0\">\
         <{service}-Params>{params}</{service}-Params></{service}info>"
    );
    (format!("application/vnd.3gpp.{service}-info+xml"), xml)
}

/// A location body for 45 degrees north, 90 degrees west, with spacing that a rewrite would lose.
pub fn location(service: Service) -> Part {
    let xml = format!(
        "<?xml version='1.0'?>\n<location-info  xmlns='urn:3gpp:ns:{service}LocationInfo:1.0'>\n\t<Report ReportType='Emergency'>\
         <CurrentLocation><CurrentCoordinate><longitude type='Normal'><threebytes>12582912</threebytes></longitude>\
         <latitude type='Normal'><threebytes>4194304</threebytes></latitude></CurrentCoordinate></CurrentLocation>\
         </Report>\n</location-info>"
    );
    (format!("application/vnd.3gpp.{service}-location-info+xml"), xml)
}

/// A PIDF body with one tuple, whose affiliations have `attribute`: "group" or "client".
pub fn presence(service: Service, entity: &str, tuple: &str, attribute: &str, items: &[String]) -> Part {
    let items: String = items.iter().map(|item| format!("<pi:affiliation {attribute}=\"{item}\"/>")).collect();
    let xml = format!(
        "<presence xmlns=\"urn:ietf:params:xml:ns:pidf\" xmlns:pi=\"urn:3gpp:ns:{service}PresInfo:1.0\" entity=\"{entity}\">\
         <tuple id=\"{tuple}\"><status>{items}</status></tuple><pi:p-id>p-17</pi:p-id></presence>"
    );
    ("application/pidf+xml".into(), xml)
}

/// The Content-Type and the body for these parts.
pub fn body(parts: &[Part]) -> Part {
    if let [only] = parts {
        return only.clone();
    }
    let parts: String =
        parts.iter().map(|(kind, text)| format!("--cut\r\nContent-Type: {kind}\r\n\r\n{text}\r\n")).collect();
    ("multipart/mixed;boundary=cut".into(), parts + "--cut--\r\n")
}

impl Device {
    /// The client of `sip:NAME@DOMAIN`, at the public identity `sip:NAME@ims.DOMAIN`.
    pub fn named(service: Service, name: &str) -> Self {
        let user = id(name);
        let domain = user.rsplit('@').next().unwrap_or_default();
        let identity = user.replace('@', "@ims.");
        let server = format!("sip:{service}-pf@{domain}");
        Self { service, identity, client: format!("urn:client:{}", name.replace('@', ":")), server, user }
    }

    /// Its requests as its participating function would send them to this server.
    #[must_use]
    pub fn through(&self, server: &str) -> Self {
        Self { server: id(server), ..self.clone() }
    }

    /// A request outside any dialog, with all its headers but Via.
    pub fn request(&self, method: &str, parts: &[Part]) -> Message {
        static CALLS: AtomicU64 = AtomicU64::new(0);
        let (Self { service, identity, server, .. }, call) = (self, CALLS.fetch_add(1, Relaxed));
        let headers = vec![
            header("Max-Forwards", "70"),
            header("From", format!("<{identity}>;tag=t{call}")),
            header("To", format!("<{server}>")),
            header("Call-ID", format!("call-{call}-{}", std::process::id())),
            header("CSeq", format!("1 {method}")),
            header("P-Asserted-Identity", format!("<{identity}>")),
            header("P-Asserted-Service", format!("urn:urn-7:3gpp-service.ims.icsi.{service}")),
            header(
                "Accept-Contact",
                format!("*;+g.3gpp.icsi-ref=\"urn%3Aurn-7%3A3gpp-service.ims.icsi.{service}\";require;explicit"),
            ),
        ];
        Message { headers, ..Message::request(method, server) }.with_parts(parts)
    }

    /// An info body about `target` from this client, with these values too.
    pub fn info(&self, target: &str, values: &[(&str, &str)]) -> Part {
        let target = id(target);
        let mut all = vec![("request-uri", target.as_str())];
        all.extend((!self.server.contains("-pf@")).then_some(("calling-user-id", self.user.as_str())));
        all.extend(values.iter().copied().chain([("client-id", self.client.as_str())]));
        info(self.service, &all)
    }

    /// A MESSAGE with these values in its info body.
    pub fn message(&self, target: &str, values: &[(&str, &str)]) -> Message {
        self.request("MESSAGE", &[self.info(target, values)])
    }

    /// An alert, with a [`location`].
    pub fn alert(&self, target: &str) -> Message {
        self.request("MESSAGE", &[self.info(target, &[("alert-ind", "true")]), location(self.service)])
    }

    /// The cancellation of its user's own alert.
    pub fn cancel(&self, target: &str) -> Message {
        self.message(target, &[("alert-ind", "false")])
    }

    /// The cancellation of another's.
    pub fn cancel_for(&self, target: &str, originator: &str) -> Message {
        self.message(target, &[("alert-ind", "false"), ("originated-by", &id(originator))])
    }

    /// A PUBLISH of presence that never expires.
    pub fn publish(&self, parts: &[Part]) -> Message {
        self.request("PUBLISH", parts).with("Event", "presence").with("Expires", "4294967295")
    }

    /// A PUBLISH of all its groups.
    pub fn affiliate(&self, groups: &[&str]) -> Message {
        let groups: Vec<_> = groups.iter().map(|group| id(group)).collect();
        self.publish(&[
            info(self.service, &[("request-uri", &self.user)]),
            presence(self.service, &self.user, &self.client, "group", &groups),
        ])
    }

    /// A PUBLISH of all its user's clients in one group, as a participating function sends it to the owner.
    pub fn affiliate_at_owner(&self, group: &str, clients: &[&str]) -> Message {
        let (group, clients): (_, Vec<_>) = (id(group), clients.iter().map(|client| client.to_string()).collect());
        let info = info(self.service, &[("request-uri", &group), ("calling-user-id", &self.user)]);
        self.publish(&[info, presence(self.service, &group, &self.user, "client", &clients)])
    }

    /// A PUBLISH of all its functional aliases.
    pub fn activate(&self, aliases: &[&str]) -> Message {
        let aliases: Vec<_> = aliases.iter().map(|alias| id(alias)).collect();
        let (kind, xml) = presence(self.service, &self.user, &self.client, "functionalAliasID", &aliases);
        let xml = xml
            .replace("PresInfo:", "PresInfoFA:")
            .replace("pi:affiliation", "pi:functionalAlias")
            .replace("pi:p-id", "pi:p-id-fa");
        self.publish(&[info(self.service, &[("request-uri", &self.user)]), (kind, xml)])
    }

    /// A SUBSCRIBE to the status of a user or a group.
    pub fn subscribe(&self, entity: &str) -> Message {
        let request = self.request("SUBSCRIBE", &[self.info(entity, &[])]).with("Event", "presence");
        request.with("Expires", "4294967295").with("Contact", &format!("<{}>", self.identity))
    }
}
