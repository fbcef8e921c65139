//! Others' samples, and the schemas. They are not ours to ship, so these run when `MCX_REFERENCE` names their folder.

use std::path::PathBuf;

use mcx_wire::documents::Document;
use mcx_wire::pidf::{Presence, Topic};
use mcx_wire::xml::Element;

use crate::prelude::*;
use crate::tokens;

pub(crate) fn path(name: &str) -> PathBuf {
    PathBuf::from(std::env::var_os("MCX_REFERENCE").expect("MCX_REFERENCE is set")).join(name)
}

fn sample(name: &str) -> String {
    std::fs::read_to_string(path("samples").join(name)).unwrap()
}

#[test]
#[ignore = "needs MCX_REFERENCE"]
fn the_documents_that_we_write_are_valid() {
    let lab = PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("../../examples/lab/documents");
    let files =
        walkdir::WalkDir::new(lab).into_iter().flatten().filter(|file| file.path().extension() == Some("xml".as_ref()));
    let documents: Vec<_> = files.map(|file| std::fs::read(file.path()).unwrap()).collect();
    assert_eq!(documents.len(), 14);
    validate(&path("spec/schemas/all.xsd"), &documents);
}

#[test]
#[ignore = "needs MCX_REFERENCE"]
fn the_schema_check_has_teeth() {
    let misordered = info(Mcptt, &[("alert-ind", "true"), ("request-uri", "sip:a@b")]).1.into_bytes();
    assert!(std::panic::catch_unwind(|| validate(&path("spec/schemas/all.xsd"), [&misordered])).is_err());
}

#[test]
#[ignore = "needs MCX_REFERENCE"]
fn others_presence_documents_read_correctly() {
    for (name, topic, attribute) in [
        ("ella/user-publish.xml", Topic::UserAffiliations, "group"),
        ("ella/user-notify.xml", Topic::UserAffiliations, "group"),
        ("ella/group-publish.xml", Topic::GroupAffiliations, "client"),
        ("ella/group-notify.xml", Topic::GroupAffiliations, "client"),
    ] {
        let text = sample(name);
        let written = |attribute: &str| {
            text.split(&format!(" {attribute}=\""))
                .skip(1)
                .map(|rest| rest.split('"').next().unwrap())
                .collect::<Vec<_>>()
        };
        let read = Presence::parse(text.as_bytes(), topic).unwrap();
        let items: Vec<_> = read.tuples.iter().flat_map(|tuple| &tuple.items).collect();
        assert_eq!(read.entity.as_str(), written("entity")[0]);
        assert_eq!(read.tuples.iter().map(|tuple| &tuple.id).collect::<Vec<_>>(), written("id"));
        assert_eq!(items.iter().map(|item| &item.id).collect::<Vec<_>>(), written(attribute));
        assert_eq!(items.iter().flat_map(|item| &item.status).collect::<Vec<_>>(), written("status"));
        assert_eq!(read.p_id.is_some(), text.contains("p-id>"));
    }
}

#[test]
#[ignore = "needs MCX_REFERENCE"]
fn others_info_bodies_and_profiles_read_correctly() {
    let mut lab = Lab::of(&site());
    let alice = Device::named(Mcptt, "alice");
    let encrypted = alice.request("MESSAGE", &[(info(Mcptt, &[]).0, sample("ella/encrypted.xml"))]);
    assert!(lab.refused(encrypted, 403).warning().starts_with("140"));
    // Key material is copied as it came, and the sample's is a placeholder that the schema refuses.
    let all = sample("ella/all.xml").replace("<g:GKTP>opaque<", "<g:GKTP id=\"1\">C0DE<");
    let all = mcx_wire::Info::parse(Mcptt, all.as_bytes()).unwrap();
    assert!(all.to_xml().contains(">C0DE<"));
    assert_eq!(mcx_wire::Info::parse(Mcptt, all.to_xml().as_bytes()).unwrap().to_xml(), all.to_xml());
    assert_eq!(
        [all.text(mcx_wire::Field::Organisation), all.text(mcx_wire::Field::Alert)],
        [Some("Fire Department"), Some("false")]
    );
    validate(&path("spec/schemas/all.xsd"), [&all.to_xml().into_bytes()]);

    let text = sample("mcop/user-profile.xml");
    let Document::Profile(profile) =
        Document::read(&Element::parse(text.as_bytes()).unwrap(), &mut Vec::new()).unwrap()
    else {
        panic!()
    };
    assert!(text.contains(&format!("MaxAffiliationsN2>{}<", profile.max_affiliations.unwrap())));
    assert_eq!(profile.allows(Permission::RaiseAlert), text.contains("allow-activate-emergency-alert>true"));
}

#[test]
#[ignore = "needs MCX_REFERENCE"]
fn a_real_cores_third_party_register_refreshes_a_binding() {
    let frank = Device { identity: "sip:6505550769@example.com".into(), ..Device::named(Mcptt, "frank") };
    let mut lab = Lab::of(&tokens::trusting(site().profiles("frank", |_| {})));
    lab.accepted(tokens::register(&frank));
    let response = lab.accepted(Message::parse_nested(sample("sipp/3rd_party_reg.sip").as_bytes()).unwrap());
    assert_eq!(response.header("Expires").unwrap(), "300");
    lab.advance(299);
    lab.accepted(frank.affiliate(&[]));
    lab.advance(1);
    lab.refused(frank.affiliate(&[]), 404);
}
