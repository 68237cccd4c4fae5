//! SIGHUP applies changes to bridges.

use rustix::process::Signal;

use super::*;

struct Edge {
    broker: Broker,
    file: ConfigFile,
    reloads: usize,
}

impl Edge {
    fn start(settings: &str) -> Self {
        let file = ConfigFile::new(settings);
        let broker = Broker::spawn(caddis().args(["--listen", LOOPBACK, "-c"]).arg(file.path()));
        Self { broker, file, reloads: 0 }
    }

    fn reload(&mut self, settings: &str) -> String {
        std::fs::write(self.file.path(), settings).unwrap();
        self.broker.process.signal(Signal::HUP);
        self.reloads += 1;
        let is_verdict =
            |line: &str| line.contains("reloaded the") || line.contains("cannot reload");
        self.broker.process.stderr.wait_for_nth(self.reloads - 1, is_verdict)
    }
}

#[test]
fn reload_adds_a_bridge_moves_it_with_its_backlog_and_removes_it() {
    let (silent, central) = (Puppet::new(), Broker::start());
    let mut there = central.subscriber("", "out/#", QOS_2);
    let mut edge = Edge::start("");

    edge.reload(&bridge(&format!("mqtt://{}", silent.address()), &[OUT]));
    let mut link = silent.link(false, &[]);
    edge.broker.client(V5, "").publish_all((0..5).map(|it| numbered("out/a", it, 10).qos(QOS_1)));
    link.receive_unacknowledged();

    edge.reload(&bridge(&central.urls[0], &[OUT]));
    there.expect_numbers(0..5);

    edge.reload("");
    central.wait_for_log(&["disconnected", "edge"]);
}

#[test]
fn reload_leaves_the_link_alone_if_the_bridge_is_the_same_or_the_file_is_wrong() {
    let far = Puppet::new();
    let url = format!("mqtt://{}", far.address());
    let mut edge = Edge::start(&bridge(&url, &[OUT]));
    let mut link = far.link(false, &[]);

    assert_mentions(&edge.reload(&bridge(&url, &[OUT])), &["reloaded the"]);
    let unreadable = bridge(&url, &["username = 'a'\npassword_file = 'absent'", OUT]);
    assert_mentions(&edge.reload(&unreadable), &["cannot reload", "absent"]);

    edge.broker.client(V5, "").publish(message("out/a", "still").qos(QOS_1));
    assert_eq!(link.receive().text(), "still");
}

#[test]
fn topic_that_a_reload_removes_is_unsubscribed_and_one_that_it_adds_arrives() {
    let central = Broker::start();
    let taking = |filter| {
        bridge(
            &central.urls[0],
            &[&format!("topics = [{{filter = '{filter}', direction = 'in'}}]")],
        )
    };
    let mut edge = Edge::start(&taking("old"));
    edge.broker.wait_for_log(&["is up"]);

    edge.reload(&taking("new"));
    edge.broker.process.stderr.wait_for_nth(1, |line| line.contains("is up"));

    let (mut here, mut there) = (edge.broker.subscriber("", "#", QOS_1), central.client(V5, ""));
    assert_eq!(
        there.try_publish(message("old", "").qos(QOS_1)),
        ReasonCode::NO_MATCHING_SUBSCRIBERS
    );
    there.publish(message("new", "").qos(QOS_1));
    assert_eq!(here.receive().topic, "new");
}
