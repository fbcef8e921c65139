//! The commands, as a user runs them.

use crate::prelude::*;

/// The site of `mcx init`, on free ports.
pub(crate) fn lab() -> Site {
    let site = Site::new();
    std::fs::remove_file(site.config()).unwrap();
    succeeds(&mut mcx(&site, "init ."));
    for port in [5060, 6001, 6002, 6003, 6004] {
        site.edit("mcx.toml", &format!(":{port}\""), &format!(":{}\"", free_port()));
    }
    site
}

#[test]
fn the_demo_tells_the_whole_story() {
    let story = succeeds(&mut mcx(&Site::new(), "demo"));
    let mut rest = story.as_str();
    for step in [
        "Bob uploads a key",
        "Bob    hears  ALERT of",
        "alias sip:engine-1",
        "(protected)",
        "sip:7001@lmr.example",
        "Carol  hears  ALERT of",
        "after:",
        "SIGKILL",
        "Dave   hears  ALERT of",
        "Dave   hears  ALERT CANCELLED",
        "Bob    hears  AD HOC ALERT of",
        "Carol reports from 700 m, and is no participant",
        "Carol  hears  AD HOC ALERT of",
        "Bob    hears  AD HOC ALERT ENDED",
        "Carol  hears  AD HOC ALERT ENDED",
    ] {
        rest = rest.split_once(step).unwrap_or_else(|| panic!("no {step:?} in its place: {story}")).1;
    }
}

#[test]
fn init_writes_the_lab_example_and_overwrites_nothing() {
    let site = Site::new();
    succeeds(&mut mcx(&site, "init new/site"));
    succeeds(
        std::process::Command::new("diff")
            .args(["-r", "-x", "state.db*", "-x", ".mcx-cache"])
            .arg(site.path("new/site"))
            .arg(repository("examples/lab")),
    );
    assert_eq!(succeeds(&mut mcx(&site, "check --config new/site/mcx.toml")).lines().count(), 1);
    let before = site.read("mcx.toml");
    fails(&mut mcx(&site, "init ."), "already exists");
    assert!(site.read("mcx.toml") == before && !site.path("roster.csv").exists());
}

#[test]
fn a_newcomer_presses_the_button_and_watches_it_arrive() {
    let site = lab();
    fails(&mut mcx(&site, "client --user alice alert"), "give --group");
    let server = Process::start(&mut mcx(&site, "serve"));
    server.says("ready");
    let mut text = Process::start(&mut mcx(&site, "client --user bob listen --group fire --count 2"));
    let json = Process::start(&mut mcx(&site, "client --user carol --json listen --group fire"));
    for listener in [&text, &json] {
        listener.says("listening");
    }
    assert!(
        succeeds(&mut mcx(&site, "client --user alice alert --group fire --alias engine-1 --position -22.5,45"))
            .contains("ALERT RECEIPT")
    );
    text.says("ALERT of sip:alice@mc.example in sip:fire@mc.example, organisation City Fire, alias sip:engine-1@mc.example, at -22.50000,45.00000");
    json.says("\"position\":{\"latitude\":-22.5,\"longitude\":45.0}");
    fails(&mut mcx(&site, "client --user alice affiliate --group medics"), "not affiliated to sip:medics@mc.example");
    fails(&mut mcx(&site, "client --user alice alert --group medics"), "403 Forbidden: 120");
    fails(
        &mut mcx(&site, "client --user dave --service mcdata cancel --group fire --originated-by alice"),
        "user profile does not allow",
    );
    succeeds(&mut mcx(&site, "client --user bob cancel --group fire --originated-by alice"));
    json.says("alert-cancelled");
    assert!(eventually("the listener to end", || text.has_ended()).success());

    let audit = succeeds(&mut mcx(&site, "audit --since 1h"));
    assert!(audit.starts_with("time,event,service,target,originator,user\n"));
    assert!(
        audit.contains(",cancelled,mcptt,sip:fire@mc.example,sip:alice@mc.example,sip:bob@mc.example\n"),
        "{audit}"
    );
    assert_eq!(crate::prelude::json(&site, "audit --json")[0]["event"], "raised");
    assert_eq!(crate::prelude::json(&site, "audit --json --until 2001-01-01"), serde_json::json!([]));
}

#[test]
fn bad_input_exits_with_1_and_names_the_cause() {
    let site = site().file("junk.wasm", "junk");
    fails(&mut mcx(&site, "alerts --config missing.toml"), "missing.toml: error: cannot read");
    fails(&mut mcx(&site, "plugin swap junk.wasm"), "not WebAssembly");
    fails(&mut mcx(&site, "plugin swap missing.wasm"), "missing.wasm");
    fails(&mut mcx(&site, "plugin rollback"), "no earlier component");
    fails(&mut mcx(&site, "serve"), "sip.listen is missing");
    fails(&mut mcx(&site, "lmr alert --user sip:alice@mc.example --group fire"), "not homed in the IWF");
    succeeds(&mut mcx(&site, "plugin export out.wasm"));
    assert!(std::fs::read(site.path("out.wasm")).unwrap() == mcx_builtin::COMPONENT);
    site.write("documents/broken.xml", "<group>\n</other>");
    fails(&mut mcx(&site, "check"), "broken.xml:2: error");
}

#[test]
fn explain_says_why_from_a_capture_and_changes_nothing() {
    let site = site().profiles("bob", |profile| profile.permissions.clear());
    let text = |name| String::from_utf8(Device::named(Mcptt, name).alert("fire").to_bytes()).unwrap();
    let sngrep = |source| {
        format!(
            "2026/12/21 14:00:00.123456 {source}:5062 -> 127.0.0.1:5060\n{}\n\n2026/12/21 14:00:00.2 127.0.0.1:5060 -> {source}:5062\nSIP/2.0 403 No\n",
            text("bob").replace('\r', "")
        )
    };
    let refused = "bob-mcptt-1.xml: <allow-activate-emergency-alert> is false or absent";
    for (capture, expected) in [
        (sngrep("127.0.0.1"), [refused, "answered 403"]),
        (sngrep("192.0.2.1"), ["192.0.2.1 is not in sip.trusted", "answered 403"]),
        (text("bob").lines().map(|line| format!("    {line}\n")).collect(), ["6.3.7.2.1", refused]),
        (
            text("alice") + "SIP/2.0 200 OK\r\n\r\n",
            ["fire.xml: <allow-MCPTT-emergency-alert> is true", "MESSAGE would go to sip:alice@ims"],
        ),
        (text("alice").replace("mcptt-pf@", "bob@"), ["not for mcx", "404"]),
    ] {
        site.write("capture.txt", capture);
        let explanation = succeeds(&mut mcx(&site, "explain capture.txt"));
        assert!(expected.iter().all(|text| explanation.contains(text)), "{explanation}");
    }
    assert_eq!(succeeds(&mut mcx(&site, "alerts")), "no alert stands\n");
    fails(&mut mcx(&site, "explain mcx.toml"), "no SIP request");
}

#[test]
fn a_roster_reads_the_same_however_it_was_saved() {
    let clean =
        "user,groups,identity,organisation\nann,\"Fire North;medics\",+15550001,\"Évry, <A&B>\"\nben,Fire North,,\n";
    let imported = |roster: Vec<u8>| {
        let site = Site::new().file("staff.csv", roster);
        succeeds(&mut mcx(&site, "import staff.csv"));
        [
            "mcx.toml",
            "documents/staff/groups/fire-north@mc.example.xml",
            "documents/staff/users/ann@mc.example.mcptt.xml",
        ]
        .map(|name| site.read(name))
    };
    let expected = imported(clean.into());
    assert!(
        expected[0].contains("identity = \"tel:+15550001\"")
            && expected[1].contains("sip:ben@mc.example")
            && expected[2].contains("Évry, &lt;A&amp;B&gt;")
    );
    let tabs = "User ID\tTalkgroups\tPhone\tOrganization\r\nann\t\"Fire North\nmedics\"\t+1 555-0001\tÉvry, <A&B>\r\nben\tFire North\r\n";
    for saved in [
        format!("\u{feff}{}", clean.replace('\n', "\r\n")).into_bytes(),
        clean.replace('\n', "\r").chars().map(|letter| u8::try_from(letter).unwrap()).collect(),
        format!("\u{feff}{tabs}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        clean.replace('É', "E\u{301}").replace("Fire North,,", "Ｆｉｒｅ North,,").into(),
 "sep=;\nStaff list;;;\n;;;\n USER ; Group ;Identity;Org;Notes\nann;Fire North;+15550001;Évry, <A&B>;x\n;;;\nann;medics\nben;Fire North".into(),
    ] {
        assert_eq!(imported(saved), expected);
    }
}

#[test]
fn a_roster_in_another_code_page_gets_a_warning_until_it_is_named() {
    let site = Site::new().file("staff.csv", b"user,organisation\nann,\xcc\xd7\xd1\n");
    let warnings = |words| {
        let output = mcx(&site, words).output().unwrap();
        assert!(output.status.success());
        String::from_utf8(output.stderr).unwrap()
    };
    assert!(warnings("import staff.csv").contains("is read as Windows-1252"));
    assert_eq!(warnings("import staff.csv --encoding windows-1251"), "");
    assert!(site.read("documents/staff/users/ann@mc.example.mcptt.xml").contains(">МЧС<"));
    fails(&mut mcx(&site, "import staff.csv --encoding klingon"), "unknown encoding \"klingon\"");
}

#[test]
fn a_long_roster_shows_its_progress() {
    let site = lab();
    let rows: String = (0..5001).map(|row| format!("u{row},g{}\n", row / 100)).collect();
    site.write("staff.csv", format!("user,groups\n{rows}"));
    let mut import = Process::start(&mut mcx(&site, "import staff.csv"));
    import.says("5000 of 5001 users written");
    import.says("checking the site");
    assert!(eventually("the import to end", || import.has_ended()).success());
}

#[test]
fn a_faulty_roster_names_the_row_and_leaves_the_site_as_it_was() {
    let site = lab();
    let before = site.read("mcx.toml");
    for (roster, cause) in [
        ("user,groups,identity\nann,\"a\nb\",\n\nben,a,1.555E+10\n", "row 4: identity: the spreadsheet has rounded"),
        ("user,identity\nann,+1\nben,+1\n", "row 3: identity: tel:+1 is already sip:ann@mc.example's"),
        ("user,may-alert\nann,perhaps\n", "row 2: may-alert"),
        ("user,groups\n,fire\n", "row 2: it names no user"),
        ("user,groups\nann,fire\n---\n", "row 3: user: \"---\" is no name"),
        ("colour,groups\nann,fire\n", "\"user\" column"),
        ("PK\x03\x04", "save it as CSV"),
        ("user,groups\nalice,other\n", "is already defined"),
    ] {
        site.write("staff.csv", roster);
        fails(&mut mcx(&site, "import staff.csv"), cause);
        assert!(site.read("mcx.toml") == before && !site.path("documents/staff").exists());
    }
    // The same roster again replaces what it wrote before.
    site.write("roster.csv", "user,groups\nann,fire\n");
    succeeds(&mut mcx(&site, "import roster.csv"));
    assert!(
        !site.read("mcx.toml").contains("alice")
            && !site.path("documents/roster/groups/medics@mc.example.xml").exists()
    );
}
