//! Which directory is used, and when one is refused.

use std::os::unix::fs::{PermissionsExt, symlink};
use std::os::unix::process::CommandExt;

use super::*;

fn listening() -> Command {
    let mut command = caddis();
    command.args(["--listen", LOOPBACK]);
    command
}

#[test]
fn flag_wins_over_variable_and_variable_over_file() {
    let file = ConfigFile::new("storage.dir = 'from/file'");
    let elsewhere = DataDir::new();
    let mut command = listening();
    command.current_dir(elsewhere.path()).arg("--config").arg(file.path());
    let expect_new_store_in = |command: &mut Command, directory: PathBuf| {
        assert!(!directory.exists());
        Broker::spawn(command).wait_for_log(&["state is kept in", "caddis.redb"]);
        assert!(directory.join("caddis.redb").is_file());
    };

    expect_new_store_in(&mut command, file.path().with_file_name("from/file"));
    expect_new_store_in(
        command.env("CADDIS_DATA_DIR", "variable"),
        elsewhere.path().join("variable"),
    );
    expect_new_store_in(command.args(["--data-dir", "flag"]), elsewhere.path().join("flag"));
}

#[test]
fn storage_table_alone_means_data_beside_the_file() {
    let file = ConfigFile::new("[storage]");
    Broker::spawn(listening().arg("--config").arg(file.path())).stop();
    assert!(file.path().with_file_name("data/caddis.redb").is_file());
}

#[test]
fn store_is_for_its_owner_alone() {
    let data = DataDir::new();
    data.start().stop();
    assert_eq!(data.store().metadata().unwrap().permissions().mode() & 0o777, 0o600);
}

#[test]
fn second_broker_is_refused_and_the_first_goes_on() {
    let data = DataDir::new();
    let first = data.start();
    queue_orders(&first, 3);

    for on_damage in ["stop", "set-aside"] {
        let error = data.command().env("CADDIS_STORAGE__ON_DAMAGE", on_damage).run().failure(1);
        assert_mentions(&error, &[data.path().to_str().unwrap(), "another directory"]);
    }

    first.client(V5, "shop").publish(order(3));
    first.kill();
    expect_orders(&data.start(), 4);
}

#[test]
fn check_leaves_a_directory_in_use_alone_and_makes_none() {
    let data = DataDir::new();
    let _broker = data.start();
    let missing = data.path().join("missing");
    for directory in [data.path(), &missing] {
        let settings = caddis().args(["check", "--data-dir"]).arg(directory).run().success();
        assert_mentions(&settings, &[directory.to_str().unwrap()]);
    }
    assert!(!missing.exists());
}

#[test]
fn path_that_is_no_directory_is_refused_by_name() {
    let data = DataDir::holding(b"a file");
    for path in [data.store(), data.store().join("below")] {
        let error = listening().arg("--data-dir").arg(&path).run().failure(1);
        assert_mentions(&error, &[path.to_str().unwrap()]);
    }
    assert_eq!(data.bytes(), b"a file");
}

#[test]
fn unwritable_directory_is_refused_by_name() {
    const NOBODY: u32 = 65534;
    let (data, programs) = (DataDir::new(), DataDir::new());
    let mut command = caddis();
    // Root may write anywhere, and another user may not be able to reach the build directory.
    if rustix::process::geteuid().is_root() {
        let copy = programs.path().join("caddis");
        Command::new("install").args(["-m", "755"]).arg(binary()).arg(&copy).run().success();
        fs::set_permissions(programs.path(), PermissionsExt::from_mode(0o755)).unwrap();
        command = without_settings(Command::new(copy));
        command.uid(NOBODY).gid(NOBODY);
    }
    fs::set_permissions(data.path(), PermissionsExt::from_mode(0o555)).unwrap();

    let error =
        command.args(["--listen", LOOPBACK, "--data-dir"]).arg(data.path()).run().failure(1);
    assert_mentions(&error, &[data.path().to_str().unwrap(), "Permission denied"]);
}

#[test]
fn link_to_a_missing_store_is_not_taken_for_a_first_start() {
    let data = DataDir::new();
    let target = data.path().join("unmounted.redb");
    symlink(&target, data.store()).unwrap();

    assert_mentions(&data.command().run().failure(1), &[data.store().to_str().unwrap()]);
    assert!(!target.exists() && data.store().is_symlink());
}

#[test]
fn nothing_is_stored_unless_asked_for() {
    let here = DataDir::new();
    for arguments in [&["test"][..], &["--listen", LOOPBACK]] {
        let broker = Broker::spawn(caddis().args(arguments).current_dir(here.path()));
        queue_orders(&broker, 3);
        broker.stop();
        assert_eq!(fs::read_dir(here.path()).unwrap().count(), 0);
    }
}

#[test]
fn reset_of_a_test_broker_empties_its_store_too() {
    let data = DataDir::new();
    let start = || Broker::spawn(caddis().args(["test", "--data-dir"]).arg(data.path()));
    let broker = start();
    queue_orders(&broker, 3);
    broker.offline_subscriber("worker", "$share/crew/state", QOS_1);
    broker.client(V5, "pump").publish(message("state", "on").qos(QOS_1).retained());
    broker.kill();

    let broker = start();
    resume(&broker, "archive").expect_numbers(0..1);
    let _device = broker.accept(connect(V5, "device").will(message("will", "gone").retained()));
    assert!(broker.api().post("/api/v1/test/reset", json!({})).status < 300);
    broker.stop();

    let broker = start();
    broker.wait_for_log(&["0 sessions and 0 retained messages"]);
    broker.subscriber("worker", "$share/crew/state", QOS_1).expect_nothing();
    broker.subscriber("reader", "#", QOS_1).expect_nothing();
}

#[test]
fn reset_of_a_test_broker_is_stored_before_the_answer() {
    let data = DataDir::new();
    let start = || Broker::spawn(caddis().args(["test", "--data-dir"]).arg(data.path()));
    for _ in 0..10 {
        let broker = start();
        assert_mentions(&broker.wait_for_log(&["state is kept"]), &["0 sessions"]);
        queue_orders(&broker, 3);
        assert!(broker.api().post("/api/v1/test/reset", json!({})).status < 300);
        broker.kill();
    }
}

#[test]
fn plain_file_is_refused_as_a_directory() {
    let file = ConfigFile::new("");
    let run = listening().arg("--data-dir").arg(file.path()).run();
    assert_mentions(&run.failure(1), &["not a directory"]);
}

#[test]
fn nothing_is_acknowledged_while_the_store_is_not_in_its_place() {
    let data = DataDir::new();
    let (store, aside) = (data.path().join("caddis.redb"), data.path().join("aside"));
    let broker = data.start();
    let mut keeper = broker.client(V5, "keeper");
    fs::rename(&store, &aside).unwrap();
    keeper.send(message("state", "on").qos(QOS_1).id(1).retained());
    broker.wait_for_log(&["ERROR", "caddis.redb", "moved, removed or replaced"]);
    keeper.expect_silence_so_far();

    fs::rename(&aside, &store).unwrap();
    assert!(matches!(keeper.next(), Packet::PubAck(ack) if !ack.reason.is_failure()));
    broker.kill();
    assert_mentions(&data.start().wait_for_log(&["state is kept"]), &["1 retained message"]);
}

#[test]
fn second_broker_is_refused_though_the_lock_file_is_gone() {
    let data = DataDir::new();
    let first = data.start();
    fs::remove_file(data.path().join("lock")).unwrap();

    assert_mentions(&data.command().run().failure(1), &["another broker is using it"]);

    queue_orders(&first, 3);
    first.kill();
    expect_orders(&data.start(), 3);
}
