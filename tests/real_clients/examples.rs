//! The examples for other languages, as their first lines say to run them.

use std::path::Path;

use crate::support::*;

fn run_example(source: &str) -> String {
    let (_, line) = source.lines().next().unwrap().split_once("Run: caddis ").unwrap();
    let directory = Path::new(&binary()).parent().unwrap().display().to_string();
    let mut command = caddis();
    command.env("PATH", format!("{directory}:{}", std::env::var("PATH").unwrap()));
    command.current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../.."));
    command.args(line.split(' ')).run().success()
}

#[test]
#[ignore = "needs Node 18 or later"]
fn node_example_passes() {
    assert_mentions(&run_example(include_str!("../../examples/sensor.test.mjs")), &["pass 1"]);
}

#[test]
#[ignore = "needs a JDK, 17 or later"]
fn java_example_passes() {
    assert_mentions(&run_example(include_str!("../../examples/SensorTest.java")), &["passed"]);
}
