//! A Markdown page, as its fenced blocks and its other lines.

use crate::prelude::*;

pub(super) struct Block {
    pub(super) language: String,
    /// The last heading above it.
    pub(super) heading: String,
    /// The number of the first line inside the fence.
    pub(super) line: usize,
    pub(super) text: String,
}

pub(super) struct Page {
    pub(super) name: String,
    pub(super) blocks: Vec<Block>,
    /// The lines outside the fences, with their numbers.
    pub(super) prose: Vec<(usize, String)>,
}

pub(super) fn heading(line: &str) -> Option<&str> {
    line.strip_prefix('#')?.trim_start_matches('#').strip_prefix(' ')
}

impl Page {
    pub(super) fn read(name: &str) -> Self {
        Self::parse(name, &std::fs::read_to_string(repository(name)).unwrap())
    }

    pub(super) fn parse(name: &str, text: &str) -> Self {
        let mut page = Self { name: name.into(), blocks: Vec::new(), prose: Vec::new() };
        let (mut lines, mut title) = ((1..).zip(text.lines()), "");
        while let Some((number, line)) = lines.next() {
            let Some(language) = line.trim_start().strip_prefix("```") else {
                title = heading(line).unwrap_or(title);
                page.prose.push((number, line.into()));
                continue;
            };
            // A fence in a list is indented, and so is all that it holds.
            let margin = &line[..line.len() - line.trim_start().len()];
            let inside = lines.by_ref().map(|(_, line)| line).take_while(|line| line.trim() != "```");
            let text = inside.flat_map(|line| [line.strip_prefix(margin).unwrap_or(line), "\n"]).collect();
            page.blocks.push(Block { language: language.trim().into(), heading: title.into(), line: number + 1, text });
        }
        page
    }

    pub(super) fn blocks_in(&self, language: &str) -> Vec<&Block> {
        self.blocks.iter().filter(|block| block.language == language).collect()
    }
}

/// The repository's files with this extension, under this folder, by their paths from its root.
pub(super) fn files(folder: &str, extension: &str) -> Vec<String> {
    let root = repository("").canonicalize().unwrap();
    let is_ours = |entry: &walkdir::DirEntry| {
        let name = entry.file_name().to_string_lossy();
        entry.depth() == 0 || !(name.starts_with('.') || ["target", "node_modules"].contains(&&*name))
    };
    let entries = walkdir::WalkDir::new(root.join(folder)).sort_by_file_name().into_iter().filter_entry(is_ours);
    entries
        .map(|entry| entry.unwrap().into_path())
        .filter(|path| path.extension().is_some_and(|found| found == extension))
        .map(|path| path.strip_prefix(&root).unwrap().to_string_lossy().into_owned())
        .collect()
}
