//! The `soak` command: a long run of mixed load with storage on, and what the broker's size does meanwhile.

mod flow;
mod glutton;
mod rabble;
mod remains;

use std::io::{self, Write};
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use caddis_codec::{QoS, Version};
use fastrand::Rng;

use super::instance::Instance;
use crate::cli::SoakArgs;
use crate::interrupt;
use crate::scenario::Twist;
use crate::table::Table;
use crate::usage::{open_files, resident_bytes};
use flow::Flow;

const PERIODS: usize = 10;
const SAMPLE_INTERVAL: Duration = Duration::from_millis(200);
const LONG_ENOUGH_TO_LEVEL: Duration = Duration::from_secs(120);
/// Each with the growth that is taken for noise, on top of a tenth.
const SIZES: [(&str, u64); 3] = [("resident KiB", 4096), ("open files", 8), ("store KiB", 8192)];

type Sizes = [u64; SIZES.len()];

pub(crate) fn soak(args: &SoakArgs) -> Result<()> {
    interrupt::watch()?;
    let quiet = [("CADDIS_LOG__LEVEL", "error")];
    let settings = [&quiet[..], &glutton::SETTINGS, &remains::SETTINGS].concat();
    let mut caddis =
        Instance::caddis(args.program.caddis.as_deref(), &[], Twist::Storage, &settings)?;
    caddis.wait_until_ready()?;
    let files = open_files(caddis.pid())?;
    let (address, is_over) = (caddis.target().address, &AtomicBool::new(false));
    let mut random = Rng::with_seed(args.seed);
    let versions = [Version::V3_1, Version::V3_1_1, Version::V5];
    let levels = [QoS::AtMostOnce, QoS::AtLeastOnce, QoS::ExactlyOnce];
    let mut flows = Vec::new();
    for (index, version) in versions.into_iter().enumerate() {
        for qos in levels {
            flows.push(Flow::prepare(address, [version, versions[(index + 1) % 3]], qos)?);
        }
    }

    let (peaks, counts) = thread::scope(|scope| {
        let mut clients = Vec::new();
        for flow in &flows {
            let [one, other] = [random.fork(), random.fork()];
            clients.push(scope.spawn(move || flow.publish(one, is_over)));
            clients.push(scope.spawn(move || flow.receive(other)));
        }
        clients.push(scope.spawn(|| rabble::run(address, random, is_over)));
        clients.push(scope.spawn(|| glutton::run(address, is_over)));
        let peaks = watch(&caddis, args.duration, || clients.iter().any(|each| each.is_finished()));
        is_over.store(true, Ordering::Relaxed);
        let counts = clients
            .into_iter()
            .map(|each| each.join().map_err(|_| anyhow!("a client panicked"))?);
        (peaks, counts.collect::<Result<Vec<u64>>>())
    });
    let (peaks, counts) = (peaks?, counts?);
    remains::check(&caddis, flows.len() as u64, files)?;
    let log = caddis.log();
    ensure!(log.lines().count() == 1, "the broker logged an error:\n{log}");

    let header =
        ["peak until".to_owned()].into_iter().chain(SIZES.map(|(name, _)| name.to_owned()));
    let row = |(period, sizes): (u32, &Sizes)| {
        let until = humantime::format_duration(args.duration * period / PERIODS as u32).to_string();
        [until].into_iter().chain(sizes.map(|size| size.to_string())).collect()
    };
    let table = Table { header: header.collect(), rows: (1..).zip(&peaks).map(row).collect() };
    let sum = |first: usize| counts[..2 * flows.len()].iter().skip(first).step_by(2).sum::<u64>();
    writeln!(
        io::stdout(),
        "{table}\nSeed {}: {} messages, of which none that was acknowledged was lost, doubled at QoS 2 or out of order, \
         through {} cuts and takeovers of their subscribers, {} visits by other clients and {} full queues.",
        args.seed,
        sum(0),
        sum(1),
        counts[2 * flows.len()],
        counts[2 * flows.len() + 1]
    )?;
    let grown = grown(&peaks).filter(|_| args.duration >= LONG_ENOUGH_TO_LEVEL);
    grown.map_or(Ok(()), |name| Err(anyhow!("{name} did not level off")))
}

/// The largest sizes in each tenth of the run.
fn watch(
    caddis: &Instance,
    duration: Duration,
    has_failed: impl Fn() -> bool,
) -> Result<[Sizes; PERIODS]> {
    let (start, mut peaks) = (Instant::now(), [Sizes::default(); PERIODS]);
    while !has_failed()
        && let Some(peak) = peaks.get_mut(
            (start.elapsed().div_duration_f64(duration.max(SAMPLE_INTERVAL)) * PERIODS as f64)
                as usize,
        )
    {
        let files = open_files(caddis.pid())?;
        let sizes = [resident_bytes(caddis.pid())? >> 10, files, caddis.store_size()? >> 10];
        peak.iter_mut().zip(sizes).for_each(|(peak, size)| *peak = size.max(*peak));
        thread::sleep(SAMPLE_INTERVAL);
        interrupt::check()?;
    }
    Ok(peaks)
}

/// The first size that ends well above its peak in the first half.
fn grown(peaks: &[Sizes; PERIODS]) -> Option<&'static str> {
    SIZES.iter().enumerate().find_map(|(index, &(name, noise))| {
        let early = peaks[..PERIODS / 2].iter().map(|sizes| sizes[index]).max()?;
        (peaks[PERIODS - 1][index] > early + early / 10 + noise).then_some(name)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn steady_growth_is_found_and_an_early_rise_is_not() {
        let leak = std::array::from_fn(|period| [50_000, 100 + 100 * period as u64, 50_000]);
        let warm_up = std::array::from_fn(|period| [20_000 * period.min(3) as u64; 3]);
        assert_eq!([grown(&leak), grown(&warm_up)], [Some("open files"), None]);
    }
}
