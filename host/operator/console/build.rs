//! Embeds Leaflet, the map's library.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs, io};

use sha2::{Digest, Sha256};

const VERSION: &str = "1.9.4";
/// The files of the npm package that are served, each with its SHA-256.
const PINNED: [(&str, &str); 3] = [
    ("LICENSE", "53e8dc25862014e4324741ca18fbe3611e11d42ef69f59f86ea8c5389647d4cb"),
    ("dist/leaflet.js", "db49d009c841f5ca34a888c96511ae936fd9f5533e90d8b2c4d57596f4e5641a"),
    ("dist/leaflet.css", "a7837102824184820dfa198d1ebcd109ff6d0ff9a2672a074b9a1b4d147d04c6"),
];

/// The contents of [`PINNED`], in its order.
type Leaflet = [String; 3];

fn main() -> io::Result<()> {
    println!("cargo::rerun-if-env-changed=MCX_LEAFLET");
    let out = PathBuf::from(env::var_os("OUT_DIR").ok_or(io::Error::other("cargo did not set OUT_DIR"))?);
    let leaflet = match env::var_os("MCX_LEAFLET").filter(|folder| !folder.is_empty()) {
        Some(folder) => read(Path::new(&folder)).map_err(|cause| format!("in the folder of MCX_LEAFLET, {cause}")),
        None => read(&out.join("package")).or_else(|_| download(&out)),
    };
    match leaflet {
        Ok([licence, script, style]) => {
            let script = script.trim_end_matches("//# sourceMappingURL=leaflet.js.map");
            fs::write(out.join("leaflet.js"), format!("/*!\n{licence}*/\n{script}"))?;
            fs::write(out.join("leaflet.css"), format!("/*!\n{licence}*/\n{style}"))?;
        }
        Err(cause) => println!(
            "cargo::error=The console's map needs Leaflet: {cause}. Install npm and let it reach its registry, or \
             unpack the npm package leaflet@{VERSION} and give the absolute path of its folder in MCX_LEAFLET."
        ),
    }
    Ok(())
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
    let options =
        ["--ignore-scripts", "--prefer-offline", "--fetch-retries=0", "--fetch-timeout=30000", "--loglevel=error"];
    run(Command::new("npm").current_dir(out).args(["pack", &format!("leaflet@{VERSION}")]).args(options))?;
    let members = PINNED.map(|(name, _)| format!("package/{name}"));
    run(Command::new("tar").current_dir(out).args(["-xzf", &format!("leaflet-{VERSION}.tgz")]).args(members))?;
    read(&out.join("package")).map_err(|cause| format!("in what npm fetched, {cause}"))
}

fn run(command: &mut Command) -> Result<(), String> {
    let output = command.output();
    let program = command.get_program().display();
    let output = output.map_err(|error| format!("{program} cannot be run: {error}"))?;
    if output.status.success() {
        return Ok(());
    }
    let errors = String::from_utf8_lossy(&output.stderr);
    Err(format!("{program} failed with {} ({})", output.status, errors.lines().next().unwrap_or_default()))
}
