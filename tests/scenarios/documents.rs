//! Configuration and documents: as people save them, with faults, and reloaded.

use crate::prelude::*;

fn faults(site: &Site) -> Vec<String> {
    let findings =
        mcx_host::check(runtime(), &site.config()).unwrap().findings.into_iter().filter(|finding| finding.fault);
    let folder = site.path("").display().to_string();
    findings.map(|finding| finding.to_string().replace(&folder, "")).collect()
}

#[test]
fn files_read_the_same_however_they_were_saved() {
    fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
        format!("\u{feff}{text}").encode_utf16().flat_map(bytes).collect()
    }
    let savers: [fn(&str) -> Vec<u8>; 5] = [
        |text| format!("\u{feff}{text}").into(),
        |text| utf16(text, u16::to_le_bytes),
        |text| utf16(&text.replace("UTF-8", "UTF-16"), u16::to_be_bytes),
        |text| text.chars().map(|letter| u8::try_from(letter).unwrap()).collect(),
        |text| text.replace('\n', "\r\n").into(),
    ];
    for save in savers {
        let site =
            site().profiles("alice", |profile| profile.organisation = Some("Pompiers d'Évry".into())).settings("# é");
        for (name, saved_as) in [
            ("mcx.toml", "mcx.toml"),
            ("documents/alice-mcptt-1.xml", "documents/a b/ALICE.XML"),
            ("documents/fire.xml", "documents/index"),
        ] {
            let text = site.read(name);
            std::fs::remove_file(site.path(name)).unwrap();
            site.write(saved_as, save(&text));
        }
        let site = site
            .file("documents/README.txt", "notes")
            .file("documents/._fire.xml", [0, 5, 22])
            .file("documents/fire.xml~", "<");
        let bob = Device::named(Mcptt, "bob");
        let mut lab = lab_with(&site, &[&bob]);
        lab.accepted(Device::named(Mcptt, "alice").alert("fire"));
        assert_eq!(lab.deliver().only(&bob).text("mc-org").unwrap(), "Pompiers d'Évry");
    }
}

#[test]
fn check_names_each_fault_with_its_file_and_line() {
    let site = Site::new().file(
        "mcx.toml",
        "stor = 1\n[sip]\nlisten = [\"udp:nowhere\"]\n\n[mcptt]\nparticipating = \"nonsense\"\n[other]\n",
    );
    let site =
        site.file("documents/broken.xml", "<group>\n<list-service uri=\"sip:g@h\">\n</group>").group("fire", &[]);
    let site = site.profiles("alice", |profile| profile.max_affiliations = Some(4));
    site.write("documents/twin.xml", site.read("documents/fire.xml"));
    site.edit("documents/alice-mcptt-1.xml", "N2>4", "N2>four");
    let line = site.read("documents/alice-mcptt-1.xml").lines().position(|line| line.contains("four")).unwrap() + 1;
    let found = faults(&site);
    let expected = [
        ("mcx.toml:1:", "stor"),
        ("mcx.toml:3:", "nowhere"),
        ("mcx.toml:6:", "nonsense"),
        ("mcx.toml:7:", "other"),
        (&format!("documents/alice-mcptt-1.xml:{line}:"), "four"),
        ("documents/broken.xml:3:", "list-service"),
        ("documents/twin.xml:3:", "documents/fire.xml"),
    ];
    assert_eq!(found.len(), expected.len(), "{found:#?}");
    for (fault, (place, cause)) in found.iter().zip(expected) {
        assert!(fault.starts_with(place) && fault.contains(cause), "{fault}");
    }
    assert!(!site.path("state.db").exists());
}

#[test]
fn a_file_that_is_none_of_ours_gets_a_warning_that_names_the_kinds_that_are_read() {
    let site = site();
    let huge = 17 << 20;
    let group = site.read("documents/fire.xml");
    let files: [(&str, Vec<u8>); 17] = [
        ("areas.qmd", "<!DOCTYPE qgis PUBLIC 'http://mrcc.com/qgis.dtd' 'SYSTEM'>\n<qgis><identifier/></qgis>".into()),
        ("areas.geojson.aux.xml", "<PAMDataset><Metadata>R & D</Metadata>".into()),
        ("areas.kml", "<?xml version=\"1.0\"?><kml><Placemark><name>&nbsp;</name></Placemark></kml>".into()),
        ("areas.prj", "GEOGCS[\"GCS_WGS_1984\",DATUM[\"D_WGS_1984\"]]".into()),
        ("areas.shp", vec![0, 0, 0x27, 0x0a, 0, 0, b'<', 0xff, 0xd8]),
        ("areas.dbf", vec![3, b'{', 1, 2, 0, 0, 0xff]),
        ("areas.geojson.zip", b"PK\x03\x04".into()),
        ("areas.topojson", r#"{"type": "Topology", "objects": {"a": {"type": "Polygon", "arcs": [[0]]}}}"#.into()),
        ("esri.json", r#"{"geometryType": "esriGeometryPolygon", "features": [{"attributes": {}}]}"#.into()),
        ("settings.json", r#"{"Features": ["a"], // and no JSON"#.into()),
        ("index.html", "<!doctype html><html><br><group>".into()),
        ("README.md", "A group begins with <group>.".into()),
        ("new.txt", Vec::new()),
        ("fire.xml.bak", group.clone().into()),
        ("fire.xml.old-2026-01-31", group.into()),
        ("tiles.mbtiles", vec![7; huge]),
        ("roads.osm.xml", format!("<osm>{}", "<node/>".repeat(huge / 7)).into()),
    ];
    for (name, content) in files.iter() {
        site.write(&format!("documents/{name}"), content);
    }
    std::os::unix::fs::symlink("gone", site.path("documents/map.png")).unwrap();
    let findings = mcx_host::check(runtime(), &site.config()).unwrap().findings;
    assert!(findings.iter().all(|it| !it.fault), "{findings:?}");
    for (name, _) in files {
        assert!(findings.iter().any(|it| it.file.ends_with(name) && it.cause.contains("areas as GeoJSON")), "{name}");
    }
    Lab::of(&site).accepted(Device::named(Mcptt, "alice").alert("fire"));
}

#[test]
fn a_damaged_document_is_a_fault_whatever_its_name() {
    let group = site().read("documents/fire.xml").replace("fire@", "other@");
    let (declaration, body) = group.split_once('\n').unwrap();
    for (name, content) in [
        ("cut", group[..group.len() / 2].to_owned()),
        ("cut.xml", declaration.to_owned()),
        ("emptied.xml", String::new()),
        ("zeroed.xml", "\0".repeat(4096)),
        ("typed.txt", format!("<!DOCTYPE group>{body}")),
        ("pasted.xml", format!("HTTP/1.1 200 OK\n\n{group}")),
        ("huge.xml", format!("{group}{}", " ".repeat(17 << 20))),
        ("key.txt", "<KmsResponse><KmsMessage>".into()),
        ("cut.json", r#"{"type": "FeatureCollection", "features": [{"#.into()),
    ] {
        let found = faults(&site().file(&format!("documents/{name}"), content));
        assert!(matches!(&found[..], [it] if it.starts_with(&format!("documents/{name}"))), "{name}: {found:?}");
    }
}

#[test]
fn a_fault_never_quotes_a_password() {
    for text in ["store = \"postgres://mcx:secret@db/mcx?sslmode=maybe\"", "store = \"postgres://mcx:secret@db"] {
        let found = faults(&Site::new().file("mcx.toml", text));
        assert!(found[0].starts_with("mcx.toml:1:") && !found[0].contains("secret"), "{found:?}");
    }
}

#[test]
fn a_group_above_the_limit_is_refused_by_name() {
    let names: Vec<_> = (0..10_001).map(|number| format!("user{number}")).collect();
    let site = Site::new().group("huge", &names.iter().map(String::as_str).collect::<Vec<_>>());
    assert!(faults(&site)[0].contains("limit of 10000 members"));
}

#[test]
fn a_missing_service_configuration_is_a_warning() {
    let findings = mcx_host::check(runtime(), &site().config()).unwrap().findings;
    assert!(
        findings.len() == 3 && findings.iter().all(|it| !it.fault && it.cause.contains("Resource-Priority")),
        "{findings:?}"
    );
}

#[test]
fn of_several_profiles_the_preselected_one_counts_and_else_the_lowest() {
    let profile = |index, preselected| {
        move |it: &mut Profile| {
            (it.index, it.preselected, it.organisation) = (index, preselected, Some(format!("profile {index}")))
        }
    };
    for (preselected, expected) in [(false, "profile 9"), (true, "profile 4294967296")] {
        let site = Site::new()
            .user_with("alice", profile(10, false))
            .profiles("alice", profile(9, false))
            .profiles("alice", profile(1 << 32, preselected));
        let mut lab = Lab::of(&site.group("fire", &["alice"]));
        lab.accepted(Device::named(Mcdata, "alice").alert("fire"));
        assert_eq!(lab.host.alerts().unwrap()[0].organisation.as_deref(), Some(expected));
    }
}

#[test]
fn a_reload_is_all_or_nothing_and_deaffiliates_whoever_was_removed() {
    let site = site();
    let [alice, bob, carol] = devices(Mcptt, ["alice", "bob", "carol"]);
    let mut lab = lab_with(&site, &[&bob, &carol]);
    lab.accepted(bob.subscribe("bob"));
    lab.deliver();
    let site = site.group("fire", &["alice", "carol"]).file("documents/broken.xml", "<group>\n<");
    assert!(lab.host.reload().unwrap_err().to_string().contains("broken.xml:2: error"));
    assert_eq!(affiliated(&mut lab, "fire"), ["bob", "carol"]);

    std::fs::remove_file(site.path("documents/broken.xml")).unwrap();
    lab.host.reload().unwrap();
    lab.advance(0);
    assert!(listed(&lab.deliver().only(&bob)).is_empty());
    lab.accepted(alice.alert("fire"));
    assert_eq!(lab.deliver().names(), ["alice", "carol"]);
    let _site = site.group("fire", &["alice", "bob", "carol"]);
    lab.host.reload().unwrap();
    assert_eq!(affiliated(&mut lab, "fire"), ["alice", "carol"]);
}
