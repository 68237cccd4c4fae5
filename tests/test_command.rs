//! `caddis test` as a process, alone and around a command.

use std::process::Command;

use rustix::process::Signal;

use crate::support::*;

/// Reports the signals that it gets until its input ends. Unlike `read`, `wait` misses none.
const LISTENER: &str = r#"
    for name in HUP INT QUIT TERM USR1 USR2; do trap "echo got $name" $name; done
    exec 3<&0
    cat <&3 >/dev/null &
    echo "listening under $PPID"
    until wait; do :; done
"#;

fn around(script: &str) -> Command {
    let mut command = caddis();
    command.args(["test", "--", "sh", "-c", script]);
    command
}

#[test]
fn alone_it_takes_free_loopback_ports_and_stops_cleanly() {
    let brokers = [Broker::for_tests(), Broker::for_tests()];
    for broker in brokers {
        assert!(broker.address().ip().is_loopback() && broker.api().address.ip().is_loopback());
        broker.accept(connect(V5, "pump").login("anyone", "anything")).ping();
        broker.stop();
    }
}

#[test]
fn command_is_told_where_the_broker_is_and_keeps_the_standard_streams() {
    let script = r#"echo "set $MQTT_URL $MQTT_HOST $MQTT_PORT $CADDIS_ADMIN_URL"; cat >&2"#;
    let mut broker = Broker::spawn(around(script).env("MQTT_PORT", "1"));
    let (port, admin) = (broker.address().port(), broker.api().address);

    assert_eq!(
        broker.process.stdout.wait_for(&["set "]),
        format!("set mqtt://127.0.0.1:{port} 127.0.0.1 {port} http://{admin}")
    );
    broker.client(V5, "pump").disconnect();
    assert_eq!(broker.process.finish().status, Some(0));
    assert_eq!(around(script).run_with_input(b"typed\n").stderr, "typed\n");
}

#[test]
fn arguments_reach_the_command_untouched() {
    let arguments = ["test", "--", "printf", "[%s]", "--listen", "a b", "", "--"];
    assert_mentions(&caddis().args(arguments).run().success(), &["[--listen][a b][][--]"]);
}

#[test]
fn exit_status_is_that_of_the_command() {
    for (script, status) in [("true", 0), ("exit 2", 2), ("exit 255", 255), ("kill -9 $$", 137)] {
        assert_eq!(around(script).run().status, Some(status), "{script}");
    }
}

#[test]
fn command_that_cannot_run_gets_the_status_that_a_shell_gives() {
    let file = ConfigFile::new("");
    for (program, status) in [(file.path().with_file_name("missing"), 127), (file.path(), 126)] {
        let outcome = caddis().args(["test", "--"]).arg(&program).run();
        assert_eq!(outcome.status, Some(status));
        assert_mentions(&outcome.stderr, &["cannot run", program.to_str().unwrap()]);
    }
}

#[test]
fn command_is_not_run_if_the_settings_are_wrong() {
    let complaint = around("echo ran").env("CADDIS_USERNAME", "ada").run().failure(2);
    assert_mentions(&complaint, &["CADDIS_PASSWORD"]);
}

#[test]
fn signals_go_to_the_command_and_the_broker_serves_until_that_exits() {
    let mut broker = Broker::spawn(&mut around(LISTENER));
    broker.process.stdout.wait_for(&["listening"]);
    for (signal, name) in [
        (Signal::HUP, "HUP"),
        (Signal::INT, "INT"),
        (Signal::QUIT, "QUIT"),
        (Signal::TERM, "TERM"),
        (Signal::USR1, "USR1"),
        (Signal::USR2, "USR2"),
    ] {
        broker.process.signal(signal);
        broker.process.stdout.wait_for(&["got", name]);
        broker.client(V5, "pump").disconnect();
    }
    assert_eq!(broker.process.finish().success().matches("got").count(), 6);
}

#[test]
fn command_that_a_forwarded_signal_ends_gives_its_status() {
    let mut broker = Broker::spawn(&mut around("echo running; exec cat"));
    broker.process.stdout.wait_for(&["running"]);
    broker.process.signal(Signal::TERM);
    broker.process.stdout.wait_for_end();
    assert_eq!(broker.process.finish().status, Some(143));
}

#[test]
#[cfg(target_os = "linux")]
fn ctrl_c_at_a_terminal_reaches_the_command_once() {
    use rustix::process::{Pid, kill_process};

    let mut command = without_settings(Command::new("script"));
    command.envs([("SHELL", "/bin/sh"), ("LISTENER", LISTENER)]).env("BINARY", binary());
    let line = r#"trap : INT; "$BINARY" test -- sh -c "$LISTENER"; echo "status $?""#;
    let mut terminal = Process::spawn(command.args(["-qc", line, "/dev/null"]));
    let listening = terminal.stdout.wait_for(&["listening under"]);
    let id = listening.split_whitespace().last().unwrap().parse().unwrap();
    let signal_caddis = |signal| kill_process(Pid::from_raw(id).unwrap(), signal).unwrap();

    // Two signals that come close together are merged, so any second one is kept back.
    signal_caddis(Signal::STOP);
    terminal.type_in(b"\x03");
    terminal.stdout.wait_for(&["got INT"]);
    signal_caddis(Signal::CONT);
    for (signal, name) in [(Signal::USR1, "got USR1"), (Signal::USR2, "got USR2")] {
        signal_caddis(signal);
        terminal.stdout.wait_for(&[name]);
    }

    terminal.type_in(b"\x04");
    let screen = terminal.finish().success();
    assert_eq!(screen.matches("got INT").count(), 1, "{screen}");
    assert_mentions(&screen, &["status 0"]);
}

#[test]
fn it_can_exit_when_the_pipe_from_its_parent_closes() {
    let mut broker = Broker::spawn(caddis().args(["test", "--exit-with-parent"]));
    broker.client(V5, "pump").ping();
    assert_eq!(broker.process.finish().status, Some(0));
}

#[test]
fn it_can_exit_when_its_parent_is_killed() {
    let mut shell = without_settings(Command::new("sh"));
    shell.args(["-c", r#""$0" test --exit-with-parent </dev/null; :"#]).arg(binary());
    let mut broker = Broker::spawn(&mut shell);
    broker.client(V5, "pump").ping();

    broker.process.kill();

    // The broker is the last to hold the pipe.
    assert_mentions(&broker.process.stdout.wait_for_end(), &["caddis ready"]);
}
