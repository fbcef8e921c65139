//! Embeds Leaflet, the map's library. Without it the build still succeeds, and the page says why it has no map.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, fs, io, thread};

use sha2::{Digest, Sha256};

const VERSION: &str = "1.9.4";
/// The files of the npm package that are served, each with its SHA-256.
const PINNED: [(&str, &str); 3] = [
    ("LICENSE", "53e8dc25862014e4324741ca18fbe3611e11d42ef69f59f86ea8c5389647d4cb"),
    ("dist/leaflet.js", "db49d009c841f5ca34a888c96511ae936fd9f5533e90d8b2c4d57596f4e5641a"),
    ("dist/leaflet.css", "a7837102824184820dfa198d1ebcd109ff6d0ff9a2672a074b9a1b4d147d04c6"),
];
const DEADLINE: Duration = Duration::from_secs(30);

/// The contents of [`PINNED`], in its order.
type Leaflet = [String; 3];

fn main() -> io::Result<()> {
    println!("cargo::rerun-if-env-changed=MCX_LEAFLET");
    let out = PathBuf::from(env::var_os("OUT_DIR").ok_or(io::Error::other("cargo did not set OUT_DIR"))?);
    let leaflet = match env::var_os("MCX_LEAFLET").filter(|folder| !folder.is_empty()) {
        Some(folder) => read(Path::new(&folder)).map_err(|cause| format!("in the folder of MCX_LEAFLET, {cause}")),
        None => read(&out.join("package")).or_else(|_| download(&out)),
    };
    let (script, style) = match leaflet {
        Ok([licence, script, style]) => {
            let script = script.trim_end_matches("//# sourceMappingURL=leaflet.js.map");
            (format!("/*!\n{licence}*/\n{script}"), format!("/*!\n{licence}*/\n{style}"))
        }
        Err(cause) => {
            println!(
                "cargo::warning=The console will have no map: {cause}. Install npm and let it reach its registry, or \
                 unpack the npm package leaflet@{VERSION} and give the absolute path of its folder in MCX_LEAFLET."
            );
            // Cargo takes a file that is missing as changed, so the next build tries again.
            println!("cargo::rerun-if-changed={}", out.join("never-written").display());
            (format!("window.whyNoLeaflet = {cause:?};\n"), String::new())
        }
    };
    fs::write(out.join("leaflet.js"), script)?;
    fs::write(out.join("leaflet.css"), style)
}

fn read(package: &Path) -> Result<Leaflet, String> {
    let [licence, script, style] = PINNED.map(|(name, sum)| {
        let text = fs::read_to_string(package.join(name)).map_err(|error| format!("{name} cannot be read: {error}"))?;
        let is_pinned = format!("{:x}", Sha256::digest(&text)) == sum;
        is_pinned.then_some(text).ok_or(format!("{name} is not that of Leaflet {VERSION}"))
    });
    Ok([licence?, script?, style?])
}

fn download(out: &Path) -> Result<Leaflet, String> {
    let package = format!("leaflet@{VERSION}");
    run(
        out,
        "npm",
        &["pack", &package, "--ignore-scripts", "--prefer-offline", "--fetch-retries=0", "--loglevel=error"],
    )?;
    let (archive, members) = (format!("leaflet-{VERSION}.tgz"), PINNED.map(|(name, _)| format!("package/{name}")));
    run(out, "tar", &[&["-xzf", &archive][..], &members.each_ref().map(String::as_str)].concat())?;
    read(&out.join("package")).map_err(|cause| format!("in what npm fetched, {cause}"))
}

fn run(folder: &Path, program: &str, arguments: &[&str]) -> Result<(), String> {
    let cannot_run = |error| format!("{program} cannot be run: {error}");
    let mut command = Command::new(program);
    command.args(arguments).current_dir(folder).stdin(Stdio::null()).stdout(Stdio::null());
    let (mut child, start) = (command.spawn().map_err(cannot_run)?, Instant::now());
    while start.elapsed() < DEADLINE {
        match child.try_wait().map_err(cannot_run)? {
            Some(status) if status.success() => return Ok(()),
            Some(status) => return Err(format!("{program} {} failed with {status}", arguments[..2].join(" "))),
            None => thread::sleep(Duration::from_millis(50)),
        }
    }
    child.kill().and_then(|()| child.wait()).map_err(cannot_run)?;
    Err(format!("{program} did not finish in {} s", DEADLINE.as_secs()))
}
