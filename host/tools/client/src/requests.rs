//! A client's requests, without the headers that its SIP stack adds.

use mcx_syntax::{Message, Uri, header};
use mcx_wire::headers::{FOREVER, accept_contact};
use mcx_wire::location::Position;
use mcx_wire::pidf::{self, Item, Presence, Topic, Tuple};
use mcx_wire::{Body, Field, Info, Part, parts, xml};

use crate::Client;

impl Client {
    fn request(&self, method: &str, info: &Info, other: Option<(&str, &str)>) -> Message {
        let names = self.identity.service.names();
        let info = info.to_xml();
        let parts = [(names.info_type, info.as_str())].into_iter().chain(other);
        let (content_type, body) = Body(parts.map(|(kind, text)| Part::new(kind, text)).collect()).write();
        let preferred = header("P-Preferred-Identity", format!("<{}>", self.identity.public));
        let headers = vec![header("P-Preferred-Service", names.icsi), preferred, content_type];
        Message { headers, body, ..Message::request(method, self.identity.server.as_str()) }
    }

    /// TS 24.379 12.1.1.1, steps 1 to 5 and 8.
    pub(crate) fn notification(&self, info: &Info, position: Option<Position>) -> Message {
        let location = position.map(|position| position.to_xml(info.service));
        let mut message =
            self.request("MESSAGE", info, location.as_deref().map(|it| (info.service.names().location_type, it)));
        message.headers.extend(accept_contact(info.service));
        message
    }

    fn publish(&self, event: &str, seconds: u64, info: &Info, other: (&str, &str)) -> Message {
        let mut message = self.request("PUBLISH", info, Some(other));
        message.headers.extend([header("Event", event), header("Expires", seconds.to_string())]);
        message
    }

    fn publish_list(&self, topic: Topic, list: &[Uri]) -> Message {
        let crate::Identity { service, user, client, .. } = &self.identity;
        let listed = list.iter().map(Item::new).collect();
        let (items, aliases) = if topic == Topic::Aliases { (Vec::new(), listed) } else { (listed, Vec::new()) };
        let presence = Presence {
            tuples: vec![Tuple { id: client.clone(), items, aliases }],
            ..Presence::new(topic, user.clone())
        };
        let info = Info::new(*service).with(Field::RequestUri, user);
        self.publish(
            "presence",
            if list.is_empty() { 0 } else { FOREVER },
            &info,
            (pidf::MEDIA_TYPE, &presence.to_xml(*service)),
        )
    }

    /// TS 24.282 8.2.2: makes these all the client's groups.
    pub fn affiliate(&self, groups: &[Uri]) -> Message {
        self.publish_list(Topic::UserAffiliations, groups)
    }

    /// TS 24.379 9A.2.1.2: makes these all the client's functional aliases.
    pub fn activate(&self, aliases: &[Uri]) -> Message {
        self.publish_list(Topic::Aliases, aliases)
    }

    /// TS 24.282 8.2.3: asks once for the user's affiliations and aliases, which come in a NOTIFY to `contact`.
    pub fn fetch_status(&self, contact: &str) -> Message {
        let info = Info::new(self.identity.service).with(Field::RequestUri, &self.identity.user);
        let mut message = self.request("SUBSCRIBE", &info, None);
        let contact = header("Contact", format!("<{contact}>"));
        message.headers.extend([
            header("Event", "presence"),
            header("Expires", "0"),
            header("Accept", pidf::MEDIA_TYPE),
            contact,
        ]);
        message
    }

    /// TS 24.282 7.2.2: service authorisation by an access token.
    pub fn authorise(&self, token: &str) -> Message {
        self.settings(Info::new(self.identity.service).with(Field::AccessToken, token), FOREVER)
    }

    /// 7.2.3: the service settings alone, from a client that the server knows already.
    pub fn publish_settings(&self) -> Message {
        self.settings(Info::new(self.identity.service).with(Field::RequestUri, &self.identity.user), FOREVER)
    }

    /// 7.3.5: ends the client's binding, its key and its affiliations.
    pub fn sign_out(&self) -> Message {
        self.settings(Info::new(self.identity.service).with(Field::RequestUri, &self.identity.user), 0)
    }

    fn settings(&self, info: Info, seconds: u64) -> Message {
        let client = &self.identity.client;
        let info = info.with(Field::ClientId, client);
        let settings = format!(
            "{}<poc-settings xmlns=\"urn:oma:params:xml:ns:poc:poc-settings\"><entity id=\"{}\"/></poc-settings>",
            xml::DECLARATION,
            xml::escape(client)
        );
        self.publish("poc-settings", seconds, &info, (parts::SETTINGS_TYPE, &settings))
    }
}
