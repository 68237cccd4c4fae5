//! The `strain` command: crashes, full disks and crowds, with a limit for each figure.

mod cases;
mod disk;
mod report;
mod run;
mod server;

use std::io::{self, Write};
use std::rc::Rc;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::broker::{self, Broker};
use crate::cli::StrainArgs;
use crate::{interrupt, trial};
use cases::CASES;
pub(crate) use cases::Case;
use report::Report;
use run::Run;
pub(crate) use run::Size;

/// For one case at one size. A blocked client may add its `PATIENCE` to that.
const TIME_LIMIT: Duration = Duration::from_secs(120);

pub(crate) fn strain(args: &StrainArgs) -> Result<()> {
    interrupt::watch()?;
    trial::prepare(&[])?;
    let caddis = broker::find_one(Broker::Caddis, args.program.caddis.as_deref())?;
    let cases = if args.cases.is_empty() { CASES } else { &args.cases };
    let sizes = args.size.map_or(vec![Size::Tenth, Size::Full], |size| vec![size]);

    let mut report = Report::default();
    for case in cases {
        for &size in &sizes {
            let start = Instant::now();
            report.begin(case.name, size);
            let mut run =
                Run { size, caddis: &caddis, report: &mut report, last_output: Rc::default() };
            let outcome = interrupt::within(TIME_LIMIT, || (case.run)(&mut run));
            interrupt::check()?;
            if let Err(error) = outcome {
                run.report.error("runs to its end", &error);
                run.report.append_to_note(&run.last_output.borrow());
            }
            eprintln!("{}, {size}: {:.1} s", case.name, start.elapsed().as_secs_f64());
        }
    }
    write!(io::stdout(), "{report}")?;
    report.conclude()
}
