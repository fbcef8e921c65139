//! Input as implementations really write it, and input that cannot be read.

use crate::prelude::*;

const WRAPPED: &str = "<alert-ind type=\"Normal\"><mcpttBoolean>true</mcpttBoolean></alert-ind>";

fn alert() -> Message {
    Device::named(Mcptt, "alice").alert("fire")
}

fn raw(request: Message, name: &str, value: &str) -> Message {
    let mut request = request;
    request.headers.push((name.into(), value.into()));
    request
}

#[test]
fn every_known_form_of_an_alert_reads_as_the_clean_one() {
    let site = site().settings("[[binding]]\nuser = \"sip:alice@mc.example\"\nidentity = \"tel:+15550001\"");
    let bob = Device::named(Mcptt, "bob");
    let heard = |request: Message| {
        let mut lab = lab_with(&site, &[&bob]);
        lab.accepted(request);
        let told = lab.deliver().only(&bob);
        (told.part("mcptt-info").unwrap(), told.part("mcptt-location-info").unwrap())
    };
    let own_info = alert().part("mcptt-info").unwrap();
    let own_location = location(Mcptt);
    let with_info = |xml: String| alert().with_parts(&[(info(Mcptt, &[]).0, xml), own_location.clone()]);
    let prefixed = own_info
        .replace("</", "\0")
        .replace('<', "<m:")
        .replace('\0', "</m:")
        .replace("<m:?", "<?")
        .replace("xmlns=", "xmlns:m=");
    let icsi = "+g.3gpp.icsi-ref=\"urn:urn-7:3gpp-service.ims.icsi.mcptt\"";
    let forms = [
        alert().replacing(WRAPPED, "<alert-ind>true</alert-ind>"),
        alert().replacing(WRAPPED, "<alert-ind> TRUE </alert-ind>"),
        alert().replacing(WRAPPED, "<alert-ind>\r\n<mcpttBoolean>1</mcpttBoolean>\r\n</alert-ind>"),
        alert().replacing(WRAPPED, "<anyExt><alert-ind><![CDATA[true]]></alert-ind><!-- note --></anyExt>"),
        alert().replacing("<mcpttURI>sip:fire@mc.example</mcpttURI>", "SIP:%66ire&#64;MC.Example"),
        alert().replacing(" xmlns=\"urn:3gpp:ns:mcpttInfo:1.0\"", ""),
        with_info(prefixed),
        with_info(format!("\u{feff}{own_info}")),
        alert().with_parts(&[own_location.clone(), (info(Mcptt, &[]).0, own_info.clone())]),
        alert().replacing("mcptt-location-info+xml", "location-info+xml"),
        alert().with("Content-Type", "Multipart/Mixed; boundary=\"cut\""),
        alert().replacing("Content-Type: application", "Content-Length: 1\r\ncontent-type:APPLICATION"),
        alert().replacing("\r\n--cut--\r\n", ""),
        alert().replacing(
            "--cut\r\nContent-Type: application/vnd.3gpp.mcptt-info",
            "preamble\r\n--cut \r\nContent-Type: application/vnd.3gpp.mcptt-info",
        ),
        alert().replacing("\r\n", "\n"),
        raw(alert().without("Content-Type"), "c", "multipart/mixed;\r\n boundary=cut"),
        raw(alert().without("Accept-Contact"), "a", &format!("*;+g.3gpp.mcptt;{icsi};require;explicit")),
        alert().with("Accept-Contact", &format!("*;+g.3gpp.mcptt;require;explicit{icsi}")),
        alert().with(
            "P-Asserted-Identity",
            "\"Alice, A.\" <sip:unknown@ims.mc.example>, <sip:alice@IMS.mc.example;foo=1>",
        ),
        raw(alert().with("P-Asserted-Identity", "<tel:+19999>"), "p-asserted-identity", "sip:alice@ims.mc.example"),
        alert().with("P-Asserted-Identity", "<tel:+1-555-0001>"),
        alert().to("sip:mcptt-pf@MC.example;transport=tcp"),
        alert().to("sip:fire@mc.example"),
    ];
    let clean = heard(alert());
    for (index, form) in forms.into_iter().enumerate() {
        assert_eq!(heard(form), clean, "form {index}");
    }
}

#[test]
fn the_user_part_of_a_uri_is_case_sensitive() {
    Lab::of(&site()).refused(alert().with("P-Asserted-Identity", "<sip:ALICE@ims.mc.example>"), 404);
}

#[test]
fn an_affiliation_may_come_in_any_order_or_as_a_command() {
    let alice = Device::named(Mcptt, "alice");
    let pidf = presence(Mcptt, &alice.user, &alice.client, "group", &[id("fire")]);
    let command = "<command-list><affiliate><group>sip:fire@mc.example</group></affiliate></command-list>";
    let command = ("application/vnd.3gpp.mcptt-affiliation-command+xml".into(), command.into());
    for form in [
        alice.publish(&[pidf.clone(), info(Mcptt, &[("request-uri", &alice.user)])]),
        alice.publish(std::slice::from_ref(&pidf)),
        alice.affiliate(&["fire"]).replacing("<pi:", "<").replacing("</pi:", "</"),
        alice.publish(&[command]).with("Event", "mcptt"),
    ] {
        let mut lab = Lab::of(&site());
        lab.accepted(form);
        assert_eq!(affiliated(&mut lab, "fire"), ["alice"]);
    }
}

#[test]
fn what_cannot_be_read_gets_a_400_that_names_the_cause() {
    let mut lab = Lab::of(&site());
    lab.accepted(alert());
    let many_parts: Vec<_> = std::iter::repeat_n(location(Mcptt), 33).collect();
    for (request, cause) in [
        (alert().replacing(">true<", ">yes<"), "alert-ind"),
        (alert().replacing(">true<", "><"), "alert-ind"),
        (alert().replacing(WRAPPED, &format!("{WRAPPED}<alert-ind>false</alert-ind>")), "alert-ind"),
        (alert().replacing(WRAPPED, &format!("{WRAPPED}<emergency-ind>2</emergency-ind>")), "emergency-ind"),
        (alert().replacing("</mcpttinfo>", ""), "mcptt-info"),
        (alert().replacing("sip:fire@mc.example", "no uri"), "mcptt-request-uri"),
        (alert().replacing("mcptt-request-uri", "mcptt-other"), "mcptt-request-uri"),
        (alert().replacing("<mcpttinfo", "<!DOCTYPE x [<!ENTITY a \"b\">]><mcpttinfo"), "DOCTYPE"),
        (alert().replacing(WRAPPED, &format!("{WRAPPED}{}", "<a>".repeat(100_000))), "32"),
        (alert().with_parts(&many_parts), "32"),
        (alert().with("Content-Type", "multipart/mixed"), "boundary"),
        (alert().with("Content-Type", "multipart/mixed;boundary=other"), "boundary"),
        (alert().with("P-Asserted-Identity", "<sip:>"), "P-Asserted-Identity"),
        (alert().replacing("urn:client:alice", &"x".repeat(300)), "256"),
        (Device::named(Mcptt, "alice").affiliate(&["fire"]).replacing("</tuple>", ""), "pidf"),
    ] {
        let warning = lab.refused(request, 400).warning();
        assert!(warning.contains(cause), "{warning:?} does not name {cause:?}");
    }
}

#[test]
fn an_encrypted_element_gets_403_with_warning_140() {
    let encrypted =
        "<alert-ind type=\"Encrypted\"><EncryptedData xmlns=\"http://www.w3.org/2001/04/xmlenc#\"/></alert-ind>";
    assert_eq!(
        Lab::of(&site()).refused(alert().replacing(WRAPPED, encrypted), 403).warning(),
        "140 unable to decrypt XML content"
    );
}

#[test]
fn users_text_stays_text_in_bodies_and_headers() {
    const TEXT: &str = "<b>&\"'; DROP TABLE state;--]]>";
    let odd = "sip:o'neil&co@mc.example";
    let site = site()
        .profiles("alice", |profile| profile.organisation = Some(TEXT.into()))
        .user(odd)
        .group("fire", &["alice", odd]);
    let mut lab = Lab::of(&site);
    let member = Device::named(Mcptt, odd);
    report(&mut lab, odd, Change::Affiliated(id("fire"))).unwrap();
    lab.accepted(alert().replacing("urn:client:alice", "a&#13;&#10;Via: x&lt;/y&gt;--cut"));
    let sent = lab.deliver();
    assert_eq!(
        [sent.only(&member).text("mc-org").unwrap(), sent.only(&member).text("request-uri").unwrap()],
        [TEXT, odd]
    );
    assert_eq!(sent.only(&Device::named(Mcptt, "alice")).text("client-id").unwrap(), "a\r\nVia: x</y>--cut");
    let refusal = lab.refused(alert().replacing("sip:fire@mc.example", "x&#13;&#10;Injected: \"1"), 400);
    assert_eq!(Message::parse(&refusal.to_bytes()).unwrap().header("Injected"), None);
}
