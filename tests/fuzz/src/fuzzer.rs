//! Runs the target `FUZZ_TARGET` under libFuzzer, with its files in the folder `FUZZ_HOME`. `tests/fuzz/run` sets both.
//!
//! A panic does not end the run, since one shallow fault would hide all others. For each line that panics, the
//! shortest input is kept.
#![no_main]
#![allow(clippy::unwrap_used)]

mod targets;

use std::panic::{self, PanicHookInfo};
use std::path::{Path, PathBuf};
use std::sync::{LazyLock, Mutex};

use libfuzzer_sys::{Corpus, fuzz_target};

use targets::Target;

static TARGET: LazyLock<&Target> = LazyLock::new(|| Target::named(&std::env::var("FUZZ_TARGET").unwrap()));
static HOME: LazyLock<PathBuf> = LazyLock::new(|| std::env::var_os("FUZZ_HOME").unwrap().into());
/// The first panic of the input that is being run.
static PANIC: Mutex<Option<Panic>> = Mutex::new(None);

struct Panic {
    file_name: String,
    message: String,
}

fn note_panic(info: &PanicHookInfo<'_>) {
    let location = info.location().unwrap();
    let source = Path::new(location.file()).with_extension("");
    let file_name = format!("{}-{}", source.display(), location.line()).replace('/', "-");
    let message = info.to_string().replace('\n', " ").chars().take(300).collect();
    PANIC.lock().unwrap().get_or_insert(Panic { file_name, message });
}

fn keep(panic: &Panic, input: &[u8]) {
    let path = HOME.join("findings").join(format!("panic-{}", panic.file_name));
    match std::fs::metadata(&path) {
        Ok(known) if known.len() <= input.len() as u64 => return,
        Ok(_) => {}
        Err(_) => eprintln!("finding: {}", panic.message),
    }
    std::fs::write(path, input).unwrap();
}

fn start() {
    // A run on given files shows their panics in full.
    if std::env::var_os("FUZZ_HOME").is_none() {
        return;
    }
    for (number, seed) in TARGET.seeds().iter().enumerate() {
        std::fs::write(HOME.join(format!("corpus/seed-{number}")), seed).unwrap();
    }
    panic::set_hook(Box::new(note_panic));
}

fn run(input: &[u8]) -> Corpus {
    drop(panic::catch_unwind(|| TARGET.run(input)));
    let Some(panic) = PANIC.lock().unwrap().take() else { return Corpus::Keep };
    keep(&panic, input);
    Corpus::Reject
}

fuzz_target!(init: start(), |input: &[u8]| -> Corpus { run(input) });
