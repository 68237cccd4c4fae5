//! The dashboard in headless Chromium. The steps are in `dashboard_tour.py`.

use std::process::Command;

use crate::support::*;

const TOKEN: &str = "a-token-for-the-dashboard-test";

#[test]
#[ignore = "needs chromium, chromedriver, and python3 with paho-mqtt 2"]
fn operator_finds_a_client_publishes_to_it_and_disconnects_it() {
    let file = ConfigFile::new("admin.listen = '127.0.0.1:0'\nadmin.token_file = 'admin.token'");
    file.beside("admin.token", TOKEN);
    let broker = Broker::spawn(caddis().args(["--listen", LOOPBACK, "-c"]).arg(file.path()));

    let mut command = Command::new("python3");
    command.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/../../tests/dashboard/dashboard_tour.py"));
    command.arg(format!("http://{}/", broker.api().address));
    command.args([&broker.address().port().to_string(), TOKEN]);
    let mut tour = Process::spawn(command.env("PYTHONDONTWRITEBYTECODE", "1"));

    // One wait for each step, since on a busy machine the whole tour may outlast one.
    for step in 0.. {
        if tour.stdout.wait_for_nth(step, |_| true) == "tour passed" {
            break;
        }
    }
    tour.finish().success();
}
