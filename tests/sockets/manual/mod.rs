//! The manual, run as it is written. `MCX_PAGE=docs/tutorial.md` runs only that page's `console` blocks.
//!
//! A page's blocks run in order, by bash, in a fresh site. A line that begins with `$ ` is a command, and the lines
//! after it are its output. [`example`] says what a command may be, and [`pattern`] where its output may differ.

mod coverage;
mod example;
mod kamailio;
mod links;
mod markdown;
mod pattern;
mod ports;
mod terminal;
mod wire;

use std::sync::Mutex;
use std::time::Duration;

use markdown::{Page, files};
use ports::Ports;
use terminal::{Terminal, fresh_site};

const PAGES_AT_ONCE: usize = 4;

#[test]
fn every_console_block_gives_the_output_that_it_shows() {
    let mut names = [vec!["README.md".to_owned()], files("docs", "md")].concat();
    names.retain(|name| std::env::var("MCX_PAGE").ok().is_none_or(|only| only == *name));
    let pages = names.iter().map(|name| Page::read(name));
    let pages: Vec<_> = pages.filter(|page| !page.blocks_in("console").is_empty()).collect();
    assert!(!pages.is_empty());
    let (waiting, faults) = (Mutex::new(pages.iter()), Mutex::new(Vec::new()));
    let next = || waiting.lock().unwrap().next();
    std::thread::scope(|scope| {
        for _ in 0..PAGES_AT_ONCE {
            scope.spawn(|| {
                while let Some(page) = next() {
                    let site = fresh_site();
                    let outcome = Terminal::new(&site, Ports::default()).follow(page);
                    faults.lock().unwrap().extend(outcome.err());
                }
            });
        }
    });
    let faults = faults.into_inner().unwrap();
    assert!(faults.is_empty(), "\n{}", faults.join("\n\n"));
}

fn follow(block: &str, patience: Duration) -> Result<(), String> {
    let site = mcx_testkit::Site::new();
    let mut terminal = Terminal::new(&site, Ports::default());
    terminal.patience = patience;
    terminal.follow(&Page::parse("page.md", &format!("# Title\n\n```console\n{block}\n```\n")))
}

#[test]
fn a_wrong_example_fails_with_its_page_its_line_and_the_difference() {
    for (block, fault) in [
        ("$ true\n$ echo one\ntwo", "page.md:5: $ echo one\nthe page has: two\nbut it gave:  one\n"),
        ("$ echo more >&2", "the page has: (nothing more)\nbut it gave:  more"),
        ("$ false", "page.md:4: $ false\nthe page shows no error, but it ended with exit status: 1"),
        ("$ echo error: no\nerror: no", "the page shows an error, but it exited with 0"),
        ("$ cat /dev/null\nnever", "the page has: never"),
        ("$ echo one &\ntwo", "the page has: two"),
        ("$ kill %1", "there is no such background command"),
        ("$ cat <<'END'\nopen", "page.md:4: the here-document has no end"),
        ("output", "page.md:4: a console block must begin with `$ `"),
    ] {
        let found = follow(block, Duration::from_millis(100)).unwrap_err();
        assert!(found.contains(fault), "{found}");
    }
}

#[test]
fn a_page_keeps_its_folder_its_variables_its_ports_and_its_background_commands() {
    let block = "\
$ mkdir inner && cd inner && name=alice && export PLACE=127.0.0.1:5060
$ echo $name \\
    ${PWD##*/} && printenv PLACE
alice inner
127.0.0.1:5060
$ test ${PLACE#*:} != 5060
$ cat >text <<'END'
$ not a command
END
$ echo $BASHPID >id; tail -f text &
$ cat text id
…not a command
…
$ echo started; until test -e go; do sleep 0.01; done; echo late >late; tail -f text &
started
$ touch go
$ cat late id | grep -c .
2
$ kill %1
$ test ! -e /proc/$(cat id)
$ echo 'file: error: no'; false
file: error: no";
    follow(block, crate::prelude::PATIENCE).unwrap();
}
