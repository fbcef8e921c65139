//! The commands of a page's `console` blocks, each with the output that is shown for it.

use super::markdown::Page;

pub(super) struct Example {
    pub(super) line: usize,
    pub(super) command: String,
    pub(super) shown: String,
}

/// The word that ends the here-document which this line begins.
fn delimiter(line: &str) -> Option<&str> {
    Some(line.split_once("<<'")?.1.split_once('\'')?.0)
}

pub(super) fn examples(page: &Page) -> Result<Vec<Example>, String> {
    let mut examples = Vec::new();
    for block in page.blocks_in("console") {
        let mut lines = (block.line..).zip(block.text.lines()).peekable();
        while let Some((line, first)) = lines.next() {
            let fault = |cause: &str| format!("{}:{line}: {cause}", page.name);
            let mut command = first.strip_prefix("$ ").ok_or(fault("a console block must begin with `$ `"))?.to_owned();
            while command.ends_with('\\') {
                command.extend(["\n", lines.next().ok_or(fault("the command has no end"))?.1]);
            }
            if let Some(end) = delimiter(&command).map(|word| format!("\n{word}")) {
                while !command.ends_with(&end) {
                    command.extend(["\n", lines.next().ok_or(fault("the here-document has no end"))?.1]);
                }
            }
            let output = std::iter::from_fn(|| lines.next_if(|(_, line)| !line.starts_with("$ ")));
            examples.push(Example { line, command, shown: output.flat_map(|(_, line)| [line, "\n"]).collect() });
        }
    }
    Ok(examples)
}

impl Example {
    pub(super) fn must_fail(&self) -> bool {
        self.shown.lines().any(|line| line.starts_with("error:") || line.contains(": error: "))
    }

    /// The command without its ` &`.
    pub(super) fn in_background(&self) -> Option<&str> {
        self.command.trim_end().strip_suffix(" &")
    }

    /// The N of `kill %N`.
    pub(super) fn job_to_end(&self) -> Option<usize> {
        self.command.strip_prefix("kill %")?.trim().parse().ok()
    }

    /// The program and its words, without variables before it and without the options that any command takes.
    pub(super) fn words(&self) -> Vec<&str> {
        let mut all = self.command.split_whitespace().skip_while(|word| word.contains('='));
        let mut words = Vec::new();
        while let Some(word) = all.next() {
            if words.first() == Some(&"mcx") && ["-c", "--config"].contains(&word) {
                all.next();
            } else {
                words.push(word);
            }
        }
        words
    }

    /// Such a command may be run again, while the server catches up.
    pub(super) fn only_reads(&self) -> bool {
        let sends = |word: &&str| word.starts_with("-d") || word.starts_with("--data") || *word == "--json";
        match &self.words()[..] {
            ["mcx", "alerts" | "audit" | "users" | "status", ..]
            | ["mcx", "webhook" | "plugin", "status", ..]
            | ["mcx", "lmr", "events", ..]
            | ["kamcmd", "mcx.alerts" | "mcx.status" | "stats.get_statistics", ..] => true,
            ["cat" | "grep" | "tail", ..] => delimiter(&self.command).is_none() && !self.command.contains(">>"),
            ["curl", options @ ..] => !options.iter().any(sends),
            _ => false,
        }
    }
}
