//! Every relative link in the Markdown files leads to a file, and to a heading in it.

use std::path::Path;

use super::markdown::{Page, files, heading};
use crate::prelude::*;

/// As GitHub makes them. A heading that repeats gets a number.
fn anchors(page: &Page) -> Vec<String> {
    let slug = |title: &str| {
        title.to_lowercase().replace(' ', "-").replace(|it: char| !it.is_alphanumeric() && !"-_".contains(it), "")
    };
    let slugs: Vec<_> = page.prose.iter().filter_map(|(_, line)| heading(line)).map(slug).collect();
    let numbered = |(index, slug): (usize, &String)| match slugs[..index].iter().filter(|it| *it == slug).count() {
        0 => slug.clone(),
        count => format!("{slug}-{count}"),
    };
    slugs.iter().enumerate().map(numbered).collect()
}

fn resolves(page: &Page, target: &str) -> bool {
    let (path, anchor) = target.split_once('#').unwrap_or((target, ""));
    let name = Path::new(&page.name).parent().unwrap().join(path);
    let has_anchor = |page: &Page| anchors(page).iter().any(|found| found == anchor);
    if path.is_empty() {
        return has_anchor(page);
    }
    let name = name.to_str().unwrap();
    repository(name).exists() && (anchor.is_empty() || !name.ends_with(".md") || has_anchor(&Page::read(name)))
}

fn broken_links(page: &Page) -> Vec<String> {
    let mut broken = Vec::new();
    for (number, line) in &page.prose {
        let outside_code: String = line.split('`').step_by(2).collect();
        for target in outside_code.split("](").skip(1).filter_map(|rest| rest.split([')', ' ']).next()) {
            if !target.contains(':') && !resolves(page, target) {
                broken.push(format!("{}:{number}: {target}", page.name));
            }
        }
    }
    broken
}

#[test]
fn every_relative_link_and_anchor_resolves() {
    // The copy of a release holds only some of its files.
    let names: Vec<_> = files("", "md").into_iter().filter(|name| !name.starts_with("tests/released/")).collect();
    assert!(names.len() > 15);
    let broken: Vec<_> = names.iter().flat_map(|name| broken_links(&Page::read(name))).collect();
    assert!(broken.is_empty(), "\n{}", broken.join("\n"));
}

#[test]
fn a_link_to_a_missing_file_or_heading_is_found() {
    let text = "# 1. A `b_c`\n[a](#1-a-b_c) [b](#b) `[c](c.md)` [d](d.md)\n[e](../README.md#mcx) [f](../README.md#f)";
    let expected = ["docs/page.md:2: #b", "docs/page.md:2: d.md", "docs/page.md:3: ../README.md#f"];
    assert_eq!(broken_links(&Page::parse("docs/page.md", text)), expected);
}
