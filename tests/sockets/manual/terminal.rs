//! Runs a page's examples, as a reader would at one terminal.

use std::path::PathBuf;
use std::process::Command;
use std::time::{Duration, Instant};

use super::example::{Example, examples};
use super::markdown::Page;
use super::pattern::compare;
use super::ports::Ports;
use crate::prelude::*;

/// Each command has a bash of its own, so that it can be timed and ended. This hands the next one its state.
const KEEP_STATE: &str = r#"trap '{
    declare -p $(compgen -v | grep -Evx "BASH.*|COMP_.*|EPOCH.*|S?RANDOM|SECONDS|LINENO|HISTCMD|E?UID|PPID|GROUPS|DIRSTACK|FUNCNAME|PIPESTATUS|SHELLOPTS|SHLVL|_")
    declare -f
    printf "cd %q\n" "$PWD"
} >"$MANUAL_STATE"' EXIT"#;

pub(super) struct Terminal {
    /// Each with the name of its output. They come before `scratch`, so that they end before their files go.
    jobs: Vec<(Process, String)>,
    /// It holds the state and the outputs, where the page's commands do not see them.
    scratch: Site,
    folder: PathBuf,
    ports: Ports,
    started: usize,
    /// How long an output may take to become the one that is shown.
    pub(super) patience: Duration,
}

/// A site as `mcx init` writes it.
pub(super) fn fresh_site() -> Site {
    let site = Site::new();
    std::fs::remove_file(site.config()).unwrap();
    succeeds(&mut mcx(&site, "init ."));
    site
}

/// Tries until it succeeds or the time is up.
fn retry<T>(patience: Duration, mut attempt: impl FnMut() -> Result<T, String>) -> Result<T, String> {
    let start = Instant::now();
    loop {
        match attempt() {
            Err(_) if start.elapsed() < patience => std::thread::sleep(Duration::from_millis(20)),
            result => return result,
        }
    }
}

impl Terminal {
    pub(super) fn new(site: &Site, ports: Ports) -> Self {
        let scratch = Site::new().file("state", "");
        Self { jobs: Vec::new(), scratch, folder: site.path(""), ports, started: 0, patience: PATIENCE }
    }

    /// Runs this before the first command.
    pub(super) fn prepare(&self, script: &str) {
        self.scratch.write("state", script);
    }

    /// It stops at the first example that is wrong.
    pub(super) fn follow(mut self, page: &Page) -> Result<(), String> {
        for example in examples(page)? {
            let first = example.command.lines().next().unwrap_or_default();
            if let Err(cause) = self.run(&example) {
                let log = |(number, (_, name)): (u32, &(_, String))| format!("\n--- %{number}\n{}", self.output(name));
                let logs: String = (1..).zip(&self.jobs).map(log).collect();
                return Err(format!("{}:{}: $ {first}\n{cause}{logs}", page.name, example.line));
            }
        }
        Ok(())
    }

    fn run(&mut self, example: &Example) -> Result<(), String> {
        // The last command may have written another site.
        self.ports.map_sites(&self.folder);
        if let Some(number) = example.job_to_end() {
            self.end_job(number)?;
            compare(&example.shown, "")
        } else if let Some(command) = example.in_background() {
            self.start_job(command, &example.shown)
        } else {
            let patience = if example.only_reads() { self.patience } else { Duration::ZERO };
            retry(patience, || self.run_to_its_end(example))
        }
    }

    /// Gives the process, and the name of the file that takes its output.
    fn start(&mut self, prologue: &str, command: &str) -> (Process, String) {
        self.started += 1;
        let output = format!("output-{}", self.started);
        self.scratch.write(&output, "");
        let script = format!(
            "exec >>{:?} 2>&1\n{}\n{prologue}\n{}",
            self.scratch.path(&output),
            // Read now, since the next command may rewrite it before one in the background has started.
            self.scratch.read("state"),
            self.ports.real(command)
        );
        let mcx = crate::process::program("mcx");
        let programs = mcx.parent().unwrap();
        let mut bash = Command::new("bash");
        bash.args(["-c", &script])
            .current_dir(&self.folder)
            .env("PATH", format!("{}:{}", programs.display(), std::env::var("PATH").unwrap()))
            .env("MANUAL_STATE", self.scratch.path("state"))
            .env("no_proxy", "127.0.0.1,localhost");
        (Process::start(&mut bash), output)
    }

    fn output(&self, name: &str) -> String {
        self.ports.shown(&String::from_utf8_lossy(&std::fs::read(self.scratch.path(name)).unwrap()))
    }

    fn run_to_its_end(&mut self, example: &Example) -> Result<(), String> {
        let (mut process, output) = self.start(KEEP_STATE, &example.command);
        // A swap compiles a component, which takes long on a busy machine.
        let status = retry(5 * PATIENCE, || process.has_ended().ok_or_else(String::new))
            .map_err(|_| format!("it did not end, and gave:\n{}", self.output(&output)))?;
        compare(&example.shown, &self.output(&output))?;
        match (status.success(), example.must_fail()) {
            (true, true) => Err("the page shows an error, but it exited with 0".into()),
            (false, false) => Err(format!("the page shows no error, but it ended with {status}")),
            _ => Ok(()),
        }
    }

    fn start_job(&mut self, command: &str, shown: &str) -> Result<(), String> {
        let ((mut process, output), beginning) = (self.start("", command), format!("{}…", shown.trim_end()));
        let outcome = retry(self.patience, || {
            // Asked first, so that the output of a process that has ended is whole.
            let has_ended = process.has_ended().is_some();
            match compare(&beginning, &self.output(&output)) {
                _ if shown.trim_end().is_empty() => Ok(Ok(())),
                Err(difference) if !has_ended => Err(difference),
                outcome => Ok(outcome),
            }
        });
        self.jobs.push((process, output));
        outcome?
    }

    /// It waits, since the next command may need the job's port.
    fn end_job(&mut self, number: usize) -> Result<(), String> {
        let (job, _) = self.jobs.get_mut(number.wrapping_sub(1)).ok_or("there is no such background command")?;
        if job.has_ended().is_some() {
            return Err("that background command has ended already".into());
        }
        let ids = job.ids();
        // SAFETY: it takes no pointer, and the group is that of a child which has not been reaped.
        unsafe { libc::kill(-job.id(), libc::SIGTERM) };
        let is_gone =
            |id: &i32| std::fs::read_dir(format!("/proc/{id}/fd")).map_or(true, |mut open| open.next().is_none());
        retry(PATIENCE, || {
            (job.has_ended().is_some() && ids.iter().all(is_gone)).then_some(()).ok_or("it did not end".into())
        })
    }
}
