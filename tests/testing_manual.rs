//! docs/testing.md keeps in step with what runs.

use std::collections::BTreeSet;

use crate::admin::described_routes;
use crate::support::*;

const PAGE: &str = include_str!("../docs/testing.md");

#[test]
fn examples_are_the_files_that_run() {
    let rust = include_str!("../crates/caddis-testkit/examples/lost_puback.rs");
    let (_, rust) = rust.split_once("#![cfg(test)]\n\n").unwrap();
    let python = include_str!("../examples/test_reconnect.py");

    for (page, language, source) in [
        (PAGE, "rust", rust),
        (PAGE, "js", include_str!("../examples/sensor.test.mjs")),
        (include_str!("../docs/python.md"), "python", python),
    ] {
        assert!(page.contains(&format!("```{language}\n{source}```")), "the page lacks:\n{source}");
    }
}

#[test]
fn table_has_every_test_route_and_none_that_does_not_exist() {
    let (_, routes) = PAGE.split_once("## Routes").unwrap();
    let listed = routes.lines().filter_map(|line| line.strip_prefix("| `")?.split_once('`'));
    let listed: BTreeSet<_> = listed.map(|(route, _)| route.to_owned()).collect();

    let mut wanted = described_routes(&Broker::for_tests().api());
    wanted.retain(|route| route.contains("/test/") || listed.contains(route));
    assert_eq!(listed, wanted);
}
