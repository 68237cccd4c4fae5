//! What release 0.1.0 offered, which every later version must offer too. Additions are fine.
//!
//! Each file in `lists` has one fact a line, and no line may ever change or go. They were made with:
//!
//! ```sh
//! CADDIS_TEST_BINARY=/usr/bin/caddis CADDIS_TEST_KEEP_LISTS=$PWD/tests/released/lists \
//!     cargo test --test black_box released::
//! ```
//!
//! The released stores are in `tests/storage`.

mod api;
mod commands;
mod monitoring;
mod routes;
mod settings;

use std::collections::BTreeSet;
use std::path::Path;
use std::{env, fs};

use crate::support::*;

type Facts = BTreeSet<String>;

fn listed(name: &str) -> Facts {
    let lists = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../tests/released/lists");
    let facts: Facts =
        fs::read_to_string(lists.join(name)).unwrap().lines().map(str::to_owned).collect();
    assert!(!facts.is_empty(), "{name} is empty");
    facts
}

#[track_caller]
fn assert_still_offered(name: &str, offered: &Facts) {
    if let Some(directory) = env::var_os("CADDIS_TEST_KEEP_LISTS") {
        let lines: String = offered.iter().flat_map(|fact| [fact, "\n"]).collect();
        fs::write(Path::new(&directory).join(name), lines).unwrap();
    }
    let gone: Vec<_> = listed(name).difference(offered).cloned().collect();
    assert!(gone.is_empty(), "these lines of {name} no longer hold:\n{}", gone.join("\n"));
}
