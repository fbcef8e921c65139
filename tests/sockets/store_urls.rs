//! PostgreSQL's URLs. psql, which uses libpq, says what each should do.

use std::os::unix::fs::{MetadataExt, chown};

use mcx_host::store::Location;

use crate::postgres::{Postgres, stored_in};
use crate::prelude::*;

/// Whether a connection has TLS. None if there is no connection.
fn by_mcx(server: &Postgres, url: &str) -> Option<bool> {
    static NAMES: std::sync::atomic::AtomicU32 = std::sync::atomic::AtomicU32::new(0);
    let name = NAMES.fetch_add(1, std::sync::atomic::Ordering::Relaxed);
    let location = Location::parse(&format!("{url}&application_name=n{name}"), &server.folder.path(""));
    let _store = location.unwrap().open().ok()?;
    let sql =
        format!("SELECT ssl FROM pg_stat_ssl JOIN pg_stat_activity USING (pid) WHERE application_name = 'n{name}'");
    Some(server.sql(&sql)[0] == "t")
}

fn by_libpq(server: &Postgres, url: &str) -> Option<bool> {
    let sql = "SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()";
    let output =
        server.program("psql").env("HOME", server.folder.path("")).args(["-AtXw", url, "-c", sql]).output().unwrap();
    output.status.success().then(|| output.stdout == b"t\n")
}

fn restart(server: &mut Postgres) {
    let owner = server.folder.path("").metadata().unwrap();
    ["own.key", "ca.key"].iter().for_each(|key| chown(server.folder.path(key), Some(owner.uid()), None).unwrap());
    server.stop();
    server.start();
}

#[test]
fn each_sslmode_takes_the_certificates_that_libpq_takes() {
    let mut server = Postgres::new();
    server.folder.write("stranger.pem", certificates(Site::new()).read("ca.pem"));
    let modes = ["sslmode=disable", "sslmode=allow", "sslmode=prefer", "sslmode=require", "connect_timeout=9"]
        .map(String::from);
    let with_roots = ["require", "verify-ca", "verify-full"]
        .map(|mode| ["ca", "stranger"].map(|root| format!("sslmode={mode}&sslrootcert={root}.pem")));
    let mut outcomes = std::collections::BTreeSet::new();
    for certificate in [
        Some(("x", "subjectAltName=DNS:db.mc.test")),
        Some(("x", "subjectAltName=DNS:*.mc.test")),
        Some(("db.mc.test", "subjectAltName=DNS:*.test")),
        Some(("db.mc.test", "basicConstraints=CA:FALSE")),
        Some(("db.mc.test", "")),
        None,
    ] {
        match certificate {
            Some((common_name, extensions)) => certify(&server.folder, "own", common_name, extensions),
            // The authority's own, which is self-signed.
            None => ["pem", "key"]
                .iter()
                .for_each(|it| server.folder.write(&format!("own.{it}"), server.folder.read(&format!("ca.{it}")))),
        }
        restart(&mut server);
        for query in modes.iter().chain(with_roots.as_flattened()) {
            let url = format!("postgres://mcx@db.mc.test:{}/postgres?hostaddr=127.0.0.1&{query}", server.port);
            let expected = by_libpq(&server, &url);
            assert_eq!(by_mcx(&server, &url), expected, "{query} with {certificate:?}");
            outcomes.insert(expected);
        }
    }
    assert_eq!(outcomes.len(), 3);
}

#[test]
fn a_root_certificate_never_ends_in_plain_text() {
    let server = Postgres::new();
    server.folder.write("stranger.pem", certificates(Site::new()).read("ca.pem"));
    for mode in ["", "sslmode=allow&", "sslmode=prefer&"] {
        let with = |root| by_mcx(&server, &format!("{}?{mode}sslrootcert={root}.pem", server.url()));
        assert_eq!([with("ca"), with("stranger")], [Some(true), None], "{mode}");
    }
}

#[test]
fn a_client_certificate_and_a_password_log_in() {
    let mut server = Postgres::new();
    server.sql("CREATE ROLE certified LOGIN SUPERUSER; CREATE ROLE named LOGIN SUPERUSER PASSWORD 'p@ss?'");
    server.sql("ALTER SYSTEM SET ssl_ca_file = '../ca.pem'");
    let rules = "hostssl all certified 127.0.0.1/32 cert\nhostssl all named 127.0.0.1/32 scram-sha-256\nhost all mcx 127.0.0.1/32 trust";
    server.folder.write("data/pg_hba.conf", rules);
    certify(&server.folder, "client", "certified", "basicConstraints=CA:FALSE");
    restart(&mut server);
    let log_in = |login, query| by_mcx(&server, &format!("{}?{query}", server.url().replace("mcx@", login)));
    assert_eq!(log_in("certified@", "sslcert=client.pem&sslkey=client.key"), Some(true));
    assert_eq!(log_in("certified@", "sslmode=require"), None);
    assert_eq!(log_in("named:p%40ss?@", "sslmode=allow"), Some(true));
    assert_eq!(log_in("named:p%40ss?@", "channel_binding=require"), Some(true));

    let wrong = stored_in(site(), &server.url().replace("mcx@", "named:wrong-secret@"));
    let wrong = wrong.settings(&format!("[sip]\nlisten = \"udp:127.0.0.1:{}\"", free_port()));
    fails(&mut mcx(&wrong, "serve"), "password authentication failed");
}

#[test]
fn a_path_starts_at_the_configuration_and_a_fault_names_its_parameter_or_its_file() {
    let server = Postgres::new();
    let with = |query: &str| {
        stored_in(site(), &format!("{}?{query}", server.url())).file("root.pem", server.folder.read("ca.pem"))
    };
    let site = with("sslmode=verify-full&sslrootcert=root.pem");
    succeeds(mcx(&site, "alerts --config").arg(site.config()).current_dir("/"));
    assert!(
        succeeds(&mut mcx(&with("sslmode=require"), "check"))
            .contains("warning: store: sslmode=require does not check")
    );
    fails(&mut mcx(&with("sslrootcert=lost.pem"), "check"), "lost.pem: No such file");
    fails(
        &mut mcx(&with("passfile=x"), "check"),
        "mcx.toml:1: error: store: mcx does not support the parameter \"passfile\"",
    );
}

#[test]
fn a_standby_serves_readers_unless_the_url_asks_for_a_primary() {
    let primary = Postgres::new();
    succeeds(&mut mcx(&stored_in(site(), &primary.url()), "alerts"));
    let standby = primary.standby();
    let on = |query: &str| stored_in(site(), &format!("{}{query}", standby.url()));
    succeeds(&mut mcx(&on(""), "store backup copy.db"));
    fails(&mut mcx(&on(""), "reload"), "no_primary");
    fails(&mut mcx(&on("?target_session_attrs=read-write"), "alerts"), "it is a standby");
}
