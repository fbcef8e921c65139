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
    for key in ["own.key", "ca.key"] {
        chown(server.folder.path(key), Some(owner.uid()), None).unwrap();
    }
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
            None => {
                for kind in ["pem", "key"] {
                    server.folder.write(&format!("own.{kind}"), server.folder.read(&format!("ca.{kind}")));
                }
            }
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

/// The server also listens at 192.0.2.1, which stands for an address across a network.
fn in_a_network_of_its_own(test: impl FnOnce(Postgres) + Send) {
    let run = || {
        // SAFETY: it takes no pointer, and changes only this thread and what that starts.
        assert_eq!(unsafe { libc::unshare(libc::CLONE_NEWNET) }, 0, "only root can make a network namespace");
        succeeds(std::process::Command::new("sh").args(["-c", "ip link set lo up && ip address add 192.0.2.1 dev lo"]));
        let mut server = Postgres::new();
        server.folder.write("data/pg_hba.conf", "host all all all trust");
        server.addresses = "127.0.0.1,192.0.2.1";
        certify(&server.folder, "own", "x", "subjectAltName=DNS:db.mc.test");
        restart(&mut server);
        test(server);
    };
    std::thread::scope(|scope| scope.spawn(run).join().unwrap());
}

#[test]
#[ignore = "needs root"]
fn as_root_with_no_sslmode_a_server_beyond_loopback_must_prove_its_name() {
    in_a_network_of_its_own(|server| {
        let url = |query: &str| format!("postgres://mcx@/postgres?port={}&{query}", server.port);
        for (query, expected) in [
            ("host=127.0.0.1", Some(true)),
            ("host=localhost", Some(true)),
            ("host=db.mc.test&hostaddr=127.0.0.1", Some(true)),
            ("host=192.0.2.1", None),
            ("host=192.0.2.1&sslmode=", None),
            ("host=localhost&hostaddr=192.0.2.1", None),
            ("host=127.0.0.2,192.0.2.1", None),
            ("host=192.0.2.1,127.0.0.1", Some(true)),
            ("host=db.mc.test&hostaddr=192.0.2.1", None),
            ("host=other.mc.test&hostaddr=192.0.2.1&sslrootcert=ca.pem", None),
            ("host=db.mc.test&hostaddr=192.0.2.1&sslrootcert=ca.pem", Some(true)),
            ("host=db.mc.test&hostaddr=192.0.2.1&sslrootcert=own.pem", Some(true)),
            ("host=192.0.2.1&sslmode=disable", Some(false)),
        ] {
            assert_eq!(by_mcx(&server, &url(query)), expected, "{query}");
        }
        let remote = stored_in(site(), &url("host=192.0.2.1"));
        fails(&mut mcx(&remote, "alerts"), "TLS failed: ");
        fails(mcx(&remote, "alerts").env("PGSSLMODE", "disable"), "name its authority in sslrootcert");
    });
}

#[test]
#[ignore = "needs root"]
fn as_root_with_no_sslmode_nothing_is_said_in_clear_to_a_server_beyond_loopback() {
    use std::io::{Read, Write};
    in_a_network_of_its_own(|_| {
        let listener = std::net::TcpListener::bind("192.0.2.1:0").unwrap();
        let site = stored_in(site(), &format!("postgres://mcx:secret@{}/site", listener.local_addr().unwrap()));
        let command = Process::start(&mut mcx(&site, "alerts"));
        let (mut stream, mut request, mut rest) = (listener.accept().unwrap().0, [0; 8], Vec::new());
        // An SSLRequest, which this server declines.
        stream.read_exact(&mut request).and(stream.write_all(b"N")).unwrap();
        stream.read_to_end(&mut rest).unwrap();
        assert_eq!((request, rest), ([0, 0, 0, 8, 4, 210, 22, 47], Vec::new()));
        command.says("a server beyond loopback needs TLS");
        listener.set_nonblocking(true).unwrap();
        assert!(listener.accept().is_err(), "it does not try again in clear");
    });
}

#[test]
fn an_sslmode_that_allows_plain_text_across_a_network_gets_a_warning() {
    for (url, has_warning) in [
        ("db.example/s?sslmode=prefer", true),
        ("localhost,db.example/s?sslmode=disable", true),
        ("localhost/s?sslmode=disable", false),
        ("db.example/s", false),
    ] {
        let said = succeeds(&mut mcx(&stored_in(site(), &format!("postgres://{url}")), "check"));
        assert_eq!(said.contains("may cross the network in clear"), has_warning, "{url}");
    }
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
        "mcx.toml:1: error: store: invalid connection string: unknown option `passfile`",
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
