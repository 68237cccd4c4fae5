//! Persistent sessions that keep changing their subscriptions while messages flow.

use anyhow::Result;
use caddis_codec::{Packet, Unsubscribe};

use crate::compare::crowd::packets::{clean, device, inbox, numbered, subscribe};
use crate::compare::strain::run::Run;
use crate::compare::strain::server::{Setup, memory_limit};

const ROUNDS: u64 = 50;

pub(super) fn subscriptions(run: &mut Run) -> Result<()> {
    let (sessions, budget) = (run.connections(2000)?, run.budget(64));
    let server = run.start(&Setup::stored().budget(budget))?;
    let mut crowd = server.crowd()?;
    let lasting = |number| (device(number), Some(format!("{}/#", inbox(number))));
    let members = crowd.join_all(0..sessions, lasting)?;
    let publisher = crowd.join(clean("publisher"), None)?;

    let mut lost = 0;
    let (cpu, slowest) = server.measure(|| {
        for round in 0..ROUNDS {
            for (number, index) in (0..).zip(members.clone()) {
                // One filter that all have, and a new one that overlaps the lasting subscription.
                let topic = format!("{}/{round}", inbox(number));
                let filters = vec!["news/+".to_owned(), topic.clone()];
                crowd.request(index, &subscribe(filters.clone()))?;
                crowd.publish(publisher, numbered(topic, round, 64))?;
                let unsubscribe = Unsubscribe { packet_id: 1, filters, ..Unsubscribe::default() };
                crowd.request(index, &Packet::Unsubscribe(unsubscribe))?;
            }
            crowd.await_answers(0..publisher + 1)?;
        }
        lost = crowd.await_messages(members.clone(), ROUNDS)?;
        Ok(())
    })?;
    let out_of_order: u64 = crowd.members.iter().map(|member| member.out_of_order).sum();
    run.report.linear("round of a session", cpu, sessions * ROUNDS);
    run.report.memory("peak", server.peak()?, memory_limit(budget, sessions));
    run.report.none("messages lost or out of order", lost + out_of_order);
    run.report.bystander(slowest);
    Ok(())
}
