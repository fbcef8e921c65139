//! Is she registered, and in which groups?

use super::*;
use crate::keys::settings;
use crate::tokens;

#[test]
fn a_user_is_found_by_name_number_or_alias_with_bindings_groups_and_alerts() {
    let site = tokens::trusting(site()).profiles("anna-berg", |it| it.aliases = vec![uri("engine-1")]);
    let mut lab = Lab::of(&site.group("fire", &["anna-berg", "bob"]).group("medics", &["anna-berg"]));
    let anna = Device { identity: "tel:+447700900101".into(), ..Device::named(Mcdata, "anna-berg") };
    let before = lab.host.users("anna", 9).unwrap().remove(0);
    assert!(before.enabled && before.bindings.is_empty() && before.affiliations.is_empty());
    assert_eq!(before.groups, [id("fire"), id("medics")]);

    lab.accepted(settings(&anna, ("access-token", &tokens::sign(&tokens::claims(&anna)))));
    for request in [anna.activate(&["engine-1"]), anna.alert("fire")] {
        lab.accepted(request);
    }
    for text in ["Anna Berg", "7700 900101", "ENGINE-1", "sip:anna-berg@mc.example"] {
        let [user] = &lab.host.users(text, 9).unwrap()[..] else { panic!("{text}") };
        let bindings: Vec<_> =
            user.bindings.iter().map(|it| (&*it.kind, it.service.as_deref(), &it.identity)).collect();
        assert_eq!(bindings, [("client", Some("mcdata"), &anna.identity)]);
        assert_eq!((&user.affiliations, &user.aliases), (&vec![("mcdata".into(), id("fire"))], &vec![id("engine-1")]));
        assert_eq!(user.alerts.iter().map(|it| &it.id.target).collect::<Vec<_>>(), [&id("fire")]);
    }
    assert_eq!([lab.host.users("nobody", 9).unwrap().len(), lab.host.users("", 99).unwrap().len()], [0, 7]);
    assert_eq!(lab.host.users("", 2).unwrap().len(), 2);
}
