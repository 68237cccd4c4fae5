//! Imports between the crate's modules point down only.
#![allow(clippy::unwrap_used)]

use std::fs;
use std::path::Path;

/// From the top. docs/architecture.md has the same order.
const LAYERS: [&str; 22] = [
    "broker",
    "import",
    "admin",
    "handle",
    "cluster",
    "bridge",
    "local",
    "storage",
    "connection",
    "protocol",
    "router",
    "session",
    "queue",
    "transaction",
    "store",
    "transport",
    "auth",
    "http",
    "pki",
    "events",
    "config",
    "message",
];

fn upward_imports(path: &Path, layer: usize) -> Vec<String> {
    if path.ends_with("tests") {
        return Vec::new();
    } else if path.is_dir() {
        let children = fs::read_dir(path).unwrap().map(|entry| entry.unwrap().path());
        return children.flat_map(|child| upward_imports(&child, layer)).collect();
    }
    let source = fs::read_to_string(path).unwrap();
    let above = LAYERS[..layer].iter().filter(|name| source.contains(&format!("crate::{name}::")));
    above.map(|name| format!("{} uses {name}", path.display())).collect()
}

#[test]
fn no_import_runs_upward() {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let mut found = Vec::new();
    for module in fs::read_dir(source).unwrap().map(|entry| entry.unwrap().path()) {
        let layer = LAYERS.iter().position(|name| module.ends_with(name));
        assert!(layer.is_some() || module.ends_with("lib.rs"), "{} has no layer", module.display());
        found.extend(layer.into_iter().flat_map(|layer| upward_imports(&module, layer)));
    }
    assert_eq!(found, [""; 0]);
}
