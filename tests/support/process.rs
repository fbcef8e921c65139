//! Processes, ports and waiting.

use std::io::Read;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Output, Stdio};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use mcx_testkit::Site;

/// Only a failing test waits this long.
pub const PATIENCE: Duration = Duration::from_secs(60);

#[track_caller]
pub fn eventually<T>(what: &str, mut condition: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(value) = condition() {
            return value;
        }
        assert!(start.elapsed() < PATIENCE, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// Free for UDP and TCP, and below the range from which the kernel hands ports to other sockets.
pub fn free_port() -> u16 {
    static TAKEN: std::sync::atomic::AtomicU32 = std::sync::atomic::AtomicU32::new(0);
    eventually("a free port", || {
        let port = (10_000
            + (std::process::id() * 997 + TAKEN.fetch_add(1, std::sync::atomic::Ordering::Relaxed)) % 22_000)
            as u16;
        // A trial bind could live on in a child that another test forks at that moment.
        let tables = ["tcp", "tcp6", "udp", "udp6"].map(|name| std::fs::read_to_string(format!("/proc/net/{name}")));
        (!tables.iter().flatten().any(|table| table.contains(&format!(":{port:04X} ")))).then_some(port)
    })
}

pub fn is_root() -> bool {
    // SAFETY: it only reads the process's own ID.
    unsafe { libc::geteuid() == 0 }
}

pub fn repository(path: &str) -> PathBuf {
    PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("../..").join(path)
}

/// A file of this build, such as `mcx` or `examples/minimal-edge`. Tests run from the folder `deps` beside them.
pub fn built(name: &str) -> PathBuf {
    std::env::current_exe().unwrap().parent().unwrap().with_file_name(name)
}

/// A program of another package. Cargo builds it for `cargo test --workspace`, but not for one test target alone.
#[track_caller]
pub fn program(name: &str) -> PathBuf {
    let path = built(name);
    assert!(path.exists(), "{} is not built; run cargo test --workspace --no-run", path.display());
    path
}

/// `mcx` in a site's folder, with these words as its arguments.
pub fn mcx(site: &Site, words: &str) -> Command {
    let mut command = Command::new(program("mcx"));
    command.current_dir(site.path("")).args(words.split_whitespace());
    command
}

fn text(output: &Output) -> String {
    String::from_utf8_lossy(&[&output.stdout[..], &output.stderr].concat()).into_owned()
}

/// Its standard output.
#[track_caller]
pub fn succeeds(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {}", text(&output));
    String::from_utf8_lossy(&output.stdout).into_owned()
}

/// It must exit with 1, and name this cause.
#[track_caller]
pub fn fails(command: &mut Command, cause: &str) {
    let output = command.output().unwrap();
    assert!(output.status.code() == Some(1) && text(&output).contains(cause), "{command:?}: {}", text(&output));
}

/// Another certificate of the site's authority, as `NAME.pem` and `NAME.key`. With no extensions it is of
/// X.509 version 1, as OpenSSL 3.0 makes it.
pub fn certify(site: &Site, name: &str, common_name: &str, extensions: &str) {
    site.write("extensions", extensions);
    let extensions = if extensions.is_empty() { "" } else { "-extfile extensions" };
    let script = format!(
        "openssl req -new -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj '/CN={common_name}' -keyout {name}.key | \
         openssl x509 -req -days 2 -CA ca.pem -CAkey ca.key {extensions} -out {name}.pem"
    );
    succeeds(Command::new("sh").args(["-c", &script]).current_dir(site.path("")));
}

/// An authority, as `ca.pem`, and its certificate for 127.0.0.1, as `own.pem` and `own.key`.
pub fn certificates(site: Site) -> Site {
    let new = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2";
    let script = format!(
        "{new} -subj /CN=ca -keyout ca.key -out ca.pem && {new} -subj /CN=own -keyout own.key -out own.pem -CA ca.pem -CAkey ca.key \
         -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE"
    );
    succeeds(Command::new("sh").args(["-c", &script]).current_dir(site.path("")));
    site
}

/// A process and its children, which end with the test.
pub struct Process {
    child: Child,
    output: Arc<Mutex<Vec<u8>>>,
}

impl Process {
    pub fn start(command: &mut Command) -> Self {
        let (mut reader, writer) = std::io::pipe().unwrap();
        // SAFETY: `prctl` is safe between fork and exec. It ends the child with a run that is interrupted.
        unsafe { command.pre_exec(|| Ok(_ = libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGTERM))) };
        let child = command
            .process_group(0)
            .stdin(Stdio::null())
            .stdout(writer.try_clone().unwrap())
            .stderr(writer)
            .spawn()
            .unwrap();
        let output = Arc::<Mutex<Vec<u8>>>::default();
        let kept = output.clone();
        std::thread::spawn(move || {
            let mut chunk = [0; 4096];
            while let Ok(count @ 1..) = reader.read(&mut chunk) {
                kept.lock().unwrap().extend_from_slice(&chunk[..count]);
            }
        });
        Self { child, output }
    }

    pub fn id(&self) -> i32 {
        self.child.id() as i32
    }

    pub fn output(&self) -> String {
        String::from_utf8_lossy(&self.output.lock().unwrap()).into_owned()
    }

    #[track_caller]
    pub fn says(&self, text: &str) {
        eventually(text, || self.output().contains(text).then_some(()));
    }

    /// Its own ID and its children's.
    pub fn ids(&self) -> Vec<i32> {
        let children = std::fs::read_to_string(format!("/proc/{0}/task/{0}/children", self.id())).unwrap_or_default();
        [self.id()].into_iter().chain(children.split_whitespace().flat_map(str::parse::<i32>)).collect()
    }

    pub fn signal(&self, signal: i32) {
        // SAFETY: it takes no pointer, and the child has not been reaped.
        unsafe { libc::kill(self.id(), signal) };
    }

    pub fn has_ended(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().unwrap()
    }

    /// SIGKILL for all of them at once.
    pub fn kill(&mut self) {
        if self.has_ended().is_none() {
            let ids = self.ids();
            // SAFETY: it takes no pointer, and the group is the child's own.
            unsafe { libc::kill(-self.id(), libc::SIGKILL) };
            let _ = self.child.wait();
            let is_gone =
                |id: &i32| std::fs::read_dir(format!("/proc/{id}/fd")).map_or(true, |mut open| open.next().is_none());
            eventually("the children to end", || ids.iter().all(is_gone).then_some(()));
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            eprintln!(
                "{}",
                self.output()
                    .lines()
                    .rev()
                    .take(30)
                    .collect::<Vec<_>>()
                    .into_iter()
                    .rev()
                    .collect::<Vec<_>>()
                    .join("\n")
            );
        }
    }
}

pub fn module_folder() -> PathBuf {
    let folder = built("kamailio");
    let folder = if cfg!(debug_assertions) { folder } else { folder.parent().unwrap().with_file_name("kamailio") };
    assert!(folder.join("mcx.so").exists(), "the Kamailio module is not built; run scripts/test");
    folder
}
