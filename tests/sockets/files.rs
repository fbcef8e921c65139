//! Files as operators treat them.

use std::fs::Permissions;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::process::Command;

use crate::postgres::NOBODY;
use crate::prelude::*;
use crate::{guests, tokens};

under_both_hosts! {
    copying_the_site_over_itself_does_no_harm,
    a_key_file_is_read_again_until_it_can_be,
    the_group_may_write_a_store_that_the_server_made,
}

fn with_limit(mut command: Command, file_bytes: u64) -> Command {
    let limit = libc::rlimit { rlim_cur: file_bytes, rlim_max: file_bytes };
    // SAFETY: both calls are safe between fork and exec. With the signal ignored, a write past the limit is an error.
    unsafe {
        command.pre_exec(move || {
            libc::signal(libc::SIGXFSZ, libc::SIG_IGN);
            Ok(_ = libc::setrlimit(libc::RLIMIT_FSIZE, &limit))
        })
    };
    command
}

fn names_in(site: &Site, folder: &str) -> Vec<String> {
    site.path(folder).read_dir().unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect()
}

#[test]
fn a_backup_or_a_copy_is_whole_or_leaves_nothing() {
    let server = Server::start(Host::Edge, site());
    server.accepted(Device::named(Mcptt, "alice").alert("fire"));
    server.run("store backup whole.db");
    let size = server.site.path("whole.db").metadata().unwrap().len();
    std::fs::create_dir(server.site.path("disk")).unwrap();
    for words in ["store backup disk/copy.db", "store copy sqlite:disk/copy.db"] {
        for room in [0, size / 2, size - 65_536] {
            fails(
                &mut with_limit(mcx(&server.site, words), room),
                "disk/copy.db: disk I/O error; free space on its disk",
            );
            assert_eq!(names_in(&server.site, "disk"), [""; 0]);
        }
        succeeds(&mut with_limit(mcx(&server.site, words), size + 65_536));
        assert_eq!(names_in(&server.site, "disk"), ["copy.db"]);
        let restored = site();
        std::fs::rename(server.site.path("disk/copy.db"), restored.path("state.db")).unwrap();
        assert!(succeeds(&mut mcx(&restored, "alerts")).contains("alert by sip:alice"));
    }
}

/// `cp` empties each file and then fills it. The store is no part of what is copied.
fn copying_the_site_over_itself_does_no_harm(host: Host) {
    let mut server = Server::start(host, tokens::trusting(site()).file("next.wasm", guests::rebuilt()));
    server.run("plugin swap next.wasm");
    server.crash();
    let entries =
        walkdir::WalkDir::new(server.site.path("")).into_iter().flatten().filter(|it| it.file_type().is_file());
    let paths = entries.map(|it| it.into_path()).filter(|path| !path.to_string_lossy().contains("state.db"));
    let files: Vec<_> = paths.map(|path| (std::fs::read(&path).unwrap(), path)).collect();
    assert!(files.iter().any(|(_, path)| path.extension() == Some("cwasm".as_ref())));
    let serves = |server: &Server| {
        server.accepted(Device::named(Mcptt, "alice").alert("fire"));
        server.accepted(tokens::register(&Device::named(Mcptt, "frank")));
    };
    serves(&server);
    for (written, of) in [(0, 1), (1, 2), (1, 1)] {
        for (bytes, path) in &files {
            std::fs::write(path, &bytes[..bytes.len() * written / of]).unwrap();
        }
        serves(&server);
    }
    // A copy that stops half way leaves a cache that must not be run.
    for (bytes, path) in files.iter().filter(|(_, path)| path.extension() == Some("cwasm".as_ref())) {
        let (start, rest) = bytes.split_at(bytes.len() / 10);
        std::fs::write(path, [start, &vec![0xCC; rest.len() / 2], &rest[rest.len() / 2..]].concat()).unwrap();
    }
    server.crash();
    serves(&server);
}

/// The mended file has the length and the modification time of the broken one.
fn a_key_file_is_read_again_until_it_can_be(host: Host) {
    let (server, frank) = (Server::start(host, tokens::trusting(site())), Device::named(Mcptt, "frank"));
    let (key, algorithm) = (tokens::new_key(), jsonwebtoken::Algorithm::ES256);
    let keys = serde_json::json!({ "keys": [jsonwebtoken::jwk::Jwk::from_encoding_key(&key, algorithm).unwrap()] });
    let token = jsonwebtoken::encode(&jsonwebtoken::Header::new(algorithm), &tokens::claims(&frank), &key).unwrap();
    let register = || tokens::third_party(&frank, &[tokens::nested(&frank, &token)]);
    let write = |content: String| {
        server.site.write("keys.json", content);
        std::fs::File::open(server.site.path("keys.json")).unwrap().set_modified(std::time::UNIX_EPOCH).unwrap();
    };
    write(keys.to_string().replace('{', "?"));
    assert_eq!(server.request(register()).code(), 403);
    server.process.says("keys.json, which must be the issuer's JWKS");
    server.accepted(tokens::register(&frank));
    write(keys.to_string());
    server.accepted(register());
}

fn the_group_may_write_a_store_that_the_server_made(host: Host) {
    let server = Server::start(host, site());
    server.accepted(Device::named(Mcptt, "alice").alert("fire"));
    let modes =
        ["", "-wal", "-shm"].map(|end| server.site.path(format!("state.db{end}")).metadata().unwrap().mode() & 0o777);
    assert_eq!(modes, [0o660; 3]);
}

/// As the package leaves it: the site is root's, and the store's folder the service's.
fn packaged() -> Site {
    assert!(is_root(), "only root can run commands as two users");
    let site =
        crate::postgres::stored_in(site(), "sqlite:lib/state.db").file("roster.csv", "user,groups\nzoe,medics\n");
    std::fs::copy(crate::process::program("mcx"), site.path("mcx")).and(std::fs::create_dir(site.path("lib"))).unwrap();
    chown(site.path("lib"), Some(NOBODY), Some(NOBODY)).unwrap();
    for (name, mode) in [("", 0o755), ("lib", 0o2770)] {
        std::fs::set_permissions(site.path(name), Permissions::from_mode(mode)).unwrap();
    }
    site
}

fn as_service(site: &Site, words: &str) -> Command {
    let mut command = Command::new(site.path("mcx"));
    command.args(words.split(' ')).current_dir(site.path("")).env_clear().uid(NOBODY).gid(NOBODY);
    command
}

#[test]
#[ignore = "needs root"]
fn as_root_what_root_makes_the_services_user_can_use() {
    let site = packaged();
    for words in ["alerts", "import roster.csv", "plugin export own.wasm", "store backup backup.db"] {
        let mut command = mcx(&site, words);
        // SAFETY: it is safe between fork and exec.
        succeeds(unsafe { command.pre_exec(|| Ok(_ = libc::umask(0o077))) });
    }
    let cached = names_in(&site, "lib/.mcx-cache");
    for words in ["reload", "plugin swap own.wasm", "lmr affiliate --user 7001 --group fire"] {
        succeeds(&mut as_service(&site, words));
    }
    std::fs::remove_file(site.path("lib/.mcx-cache").join(&cached[0])).unwrap();
    std::fs::rename(site.path("backup.db"), site.path("lib/state.db")).unwrap();
    succeeds(&mut as_service(&site, "reload"));
    assert_eq!(names_in(&site, "lib/.mcx-cache"), cached, "it can write the cache too");
}

#[test]
#[ignore = "needs root"]
fn as_root_whoever_reads_the_configuration_reads_what_root_writes_and_nobody_else_its_secrets() {
    const STRANGER: u32 = 65_533;
    // A version; then the owner, the service's user by name, the group, the mask and the others, each with its rights.
    let entries = [(1, 6, 0), (2, 4, NOBODY), (4, 0, 0), (0x10, 4, 0), (0x20, 0, 0)];
    let entries = entries.map(|(tag, rights, id): (u32, u32, u32)| [tag | rights << 16, id]);
    let list: Vec<u8> = [2].iter().chain(entries.as_flattened()).flat_map(|word| word.to_le_bytes()).collect();
    for (owner, group, mode, has_list) in
        [(0, NOBODY, 0o640, false), (NOBODY, 0, 0o600, false), (0, 0, 0o644, false), (0, 0, 0o600, true)]
    {
        let site = packaged();
        // So that the commands make every folder.
        std::fs::remove_dir_all(site.path("documents")).unwrap();
        chown(site.config(), Some(owner), Some(group)).unwrap();
        std::fs::set_permissions(site.config(), Permissions::from_mode(mode)).unwrap();
        if has_list {
            let (file, name) = (std::fs::File::open(site.config()).unwrap(), c"system.posix_acl_access");
            // SAFETY: the name is a C string, and the length is that of the list.
            let status =
                unsafe { libc::fsetxattr(file.as_raw_fd(), name.as_ptr(), list.as_ptr().cast(), list.len(), 0) };
            assert_eq!(status, 0, "the file system has no access lists");
        }
        for words in [
            "import roster.csv",
            "kms init",
            "kms issue --user zoe",
            "kms spk --partner partner.example",
            "plugin export own.wasm",
            "alerts",
            "store backup backup.db",
            "store copy sqlite:copy.db",
        ] {
            let mut command = mcx(&site, words);
            // SAFETY: it is safe between fork and exec.
            succeeds(unsafe { command.pre_exec(|| Ok(_ = libc::umask(0o077))) });
        }
        let reads = |user, file: &std::path::Path| {
            Command::new("cat").arg(file).uid(user).gid(user).output().unwrap().status.success()
        };
        let files = walkdir::WalkDir::new(site.path("")).into_iter().flatten().filter(|it| it.file_type().is_file());
        let mut secrets = 0;
        for file in files {
            let name = file.file_name().to_string_lossy();
            assert!(reads(NOBODY, file.path()), "{name} beside a configuration of mode {mode:o}");
            if ["test-kms.xml", "server-keys.xml", "zoe@mc.example.xml", "partner.example.xml", ".db"]
                .iter()
                .any(|end| name.ends_with(end))
            {
                assert!(!reads(STRANGER, file.path()), "{name} beside a configuration of mode {mode:o}");
                secrets += 1;
            }
        }
        assert_eq!(secrets, 7);
        assert!(!succeeds(&mut as_service(&site, "reload")).contains("others can read"));
    }
}

#[test]
#[ignore = "needs root"]
fn as_root_a_file_that_the_services_user_cannot_use_is_named_with_the_cure() {
    let site = packaged();
    succeeds(&mut mcx(&site, "alerts"));
    for (name, mode, words, cure) in [
        (
            "mcx.toml",
            0o600,
            "check",
            "mcx.toml: error: cannot read the configuration: Permission denied (os error 13); give",
        ),
        (
            "documents/fire.xml",
            0o600,
            "reload",
            "fire.xml: error: Permission denied (os error 13); give the user nobody",
        ),
        ("roster.csv", 0o600, "import roster.csv", "roster.csv: Permission denied (os error 13); give the user nobody"),
        ("documents", 0o755, "import roster.csv", "documents: Permission denied (os error 13)"),
        (
            "lib/state.db",
            0o400,
            "reload",
            "state.db: attempt to write a readonly database; let the user nobody write it",
        ),
    ] {
        let before = site.path(name).metadata().unwrap().permissions();
        std::fs::set_permissions(site.path(name), Permissions::from_mode(mode)).unwrap();
        fails(&mut as_service(&site, words), cure);
        std::fs::set_permissions(site.path(name), before).unwrap();
    }
}

#[test]
fn other_faults_name_the_file_and_the_cure() {
    let secure = "[sip]\nlisten = \"tls:127.0.0.1:0\"\ntls = { certificate = \"own.pem\", key = \"ca.key\" }";
    for (site, words, cure) in [
        (
            site().file("state.db", "no database, but long enough to be taken for one".repeat(99)),
            "alerts",
            "state.db: file is not a database; correct `store`, or restore",
        ),
        (
            crate::postgres::stored_in(site(), "sqlite:lost/state.db"),
            "alerts",
            "lost/state.db: No such file or directory (os error 2); check the path",
        ),
        (site().settings("[admin]\ntoken-file = \"lost.token\""), "check", "lost.token: No such file"),
        (
            site(),
            "plugin export lost/own.wasm",
            "lost/own.wasm: No such file or directory (os error 2); check the path",
        ),
        (site(), "explain documents", "documents: Is a directory (os error 21); name a file"),
        (certificates(site()).settings(secure), "serve", "ca.key must be the key of"),
    ] {
        fails(&mut mcx(&site, words), cure);
    }
}
