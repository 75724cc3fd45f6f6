//! The commands and the examples of the docs, as they are written.

use std::process::Command;

use crate::harness::{Folder, binary, repository, succeed};

#[test]
#[ignore = "needs root, and all that the docs use; tests/run runs it"]
fn the_commands_of_every_page_work() {
    let report = succeed(Command::new(repository().join("tests/manual/run")).env("SEMEL", binary()));
    assert!(report.contains("README.md"), "{report}");
}

#[test]
fn the_library_example_is_the_one_that_is_built_and_it_runs() {
    let source = std::fs::read_to_string(repository().join("kv/examples/parcel.rs")).unwrap();
    let (_comment, program) = source.split_once("\n\n").unwrap();
    let page = std::fs::read_to_string(repository().join("docs/library.md")).unwrap();
    assert!(page.contains(&format!("```rust\n{program}```")));
    let example = std::env::current_exe().unwrap().ancestors().nth(2).unwrap().join("examples/parcel");
    let folder = Folder::new();
    let output = succeed(Command::new(example).current_dir(folder.path(".")));
    assert_eq!(output, "now None\nthen Some(b\"parcel\")\n");
}
