//! `semel bench device`: the emulator's timing against the closed-form model, on both clocks.

use std::cell::RefCell;
use std::rc::Rc;

use semel_nvme_emu::runtime::{Handle, Runtime};
use semel_nvme_emu::{Buf, ChunkId, Device, DeviceError, Emulator, PageAddr, Profile};
use serde::Serialize;

use super::measure::Latencies;
use super::plot::Plot;
use super::report::{Report, to_values};
use super::rig::ClockKind;

/// Each case runs about this long, in passes if the device would fill sooner.
const SECONDS: f64 = 0.3;

/// Check the emulator's timing against its model
#[derive(clap::Args)]
#[command(after_help = "Example:\n  semel bench device --profile mqsim")]
pub(super) struct Args {
    /// paper, femu, mqsim or a TOML file
    #[arg(long, value_name = "NAME|FILE", default_value = "paper")]
    profile: String,
    /// Only this clock [default: both]
    #[arg(long)]
    clock: Option<ClockKind>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Op {
    Read,
    Program,
    Erase,
}

#[derive(Serialize)]
struct Row {
    op: Op,
    depth: u32,
    clock: ClockKind,
    /// One operation on an idle drive.
    model_us: f64,
    min_us: f64,
    p50_us: f64,
    p99_us: f64,
    ops_per_sec: f64,
    model_ops_per_sec: f64,
}

/// An operation's time on an idle drive, and the most that can finish in a second with `depth` in flight.
fn model(profile: &Profile, op: Op, depth: u32) -> (f64, f64) {
    let transfer = if profile.channel_mb_per_sec > 0.0 && op != Op::Erase {
        f64::from(profile.page_size) / profile.channel_mb_per_sec
    } else {
        0.0
    };
    let micros = transfer + [profile.read_us, profile.program_us, profile.erase_us][op as usize];
    (
        micros,
        1e6 * (f64::from(depth.min(profile.dies())) / micros).min(f64::from(profile.channels) / transfer),
    )
}

struct Case {
    handle: Handle,
    ssd: Emulator,
    op: Op,
    depth: u32,
    latencies: RefCell<Latencies>,
}

impl Case {
    /// The chunks of one worker. All lie on one die, and the workers are spread evenly over the dies.
    fn chunks(&self, worker: u32) -> impl Iterator<Item = ChunkId> + Clone + use<> {
        let geometry = self.ssd.geometry();
        (worker..geometry.chunks).step_by(self.depth.next_multiple_of(geometry.dies) as usize).map(ChunkId)
    }

    /// Puts the chunks in the state that a pass needs, in no time.
    async fn prepare(&self) -> Result<(), DeviceError> {
        self.ssd.set_timed(false);
        let geometry = self.ssd.geometry();
        for chunk in (0..self.depth).flat_map(|worker| self.chunks(worker)) {
            if self.ssd.report(chunk).written == 0 {
                self.ssd
                    .append(
                        PageAddr::new(chunk, 0),
                        Buf::aligned(if self.op == Op::Erase {
                            geometry.page_size
                        } else {
                            geometry.chunk_bytes() as usize
                        }),
                    )
                    .await?;
            }
            if self.op == Op::Program {
                self.ssd.reset(chunk).await?;
            }
        }
        self.ssd.set_timed(true);
        Ok(())
    }

    async fn work(self: Rc<Self>, worker: u32, count: usize) -> Result<(), DeviceError> {
        let geometry = self.ssd.geometry();
        let pages = if self.op == Op::Erase { 1 } else { geometry.chunk_pages };
        for at in self
            .chunks(worker)
            .flat_map(|chunk| (0..pages).map(move |page| PageAddr::new(chunk, page)))
            .cycle()
            .take(count)
        {
            let start = self.handle.now();
            match self.op {
                Op::Read => drop(self.ssd.read(at, 0, geometry.page_size).await?),
                Op::Program => self.ssd.append(at, Buf::aligned(geometry.page_size)).await?,
                Op::Erase => self.ssd.reset(at.chunk).await?,
            }
            self.latencies.borrow_mut().record(self.handle.now() - start);
        }
        Ok(())
    }
}

fn measure(profile: &Profile, op: Op, depth: u32, clock: ClockKind) -> anyhow::Result<Row> {
    let runtime = if clock == ClockKind::Real { Runtime::real()? } else { Runtime::simulated() };
    let (handle, (model_us, model_ops_per_sec)) = (runtime.handle(), model(profile, op, depth));
    let block = u64::from(profile.page_size) * u64::from(profile.pages_per_block);
    let stripe = u64::from(depth.next_multiple_of(profile.dies()));
    let rows = ((256 << 20) / block / stripe).max(1);
    let ssd = Emulator::scratch(&handle, profile, rows * stripe * block)?;
    let per_worker = (model_ops_per_sec * SECONDS / f64::from(depth)).clamp(4.0, 20_000.0) as usize;
    let per_pass = per_worker.min(
        [usize::MAX, (rows * u64::from(ssd.geometry().chunk_pages)) as usize, rows as usize][op as usize],
    );
    let case = Rc::new(Case { handle: handle.clone(), ssd, op, depth, latencies: RefCell::default() });
    let mut seconds = 0.0;
    for _ in 0..per_worker.div_ceil(per_pass) {
        runtime.block_on(case.prepare())?;
        let start = handle.now();
        let workers: Vec<_> =
            (0..depth).map(|worker| handle.spawn(case.clone().work(worker, per_pass))).collect();
        runtime.block_on(async {
            for worker in workers {
                worker.await?
            }
            Ok::<_, DeviceError>(())
        })?;
        seconds += (handle.now() - start).as_secs_f64();
    }
    let latencies = case.latencies.borrow();
    let (min_us, p50_us, p99_us) =
        (latencies.least_us(), latencies.percentile_us(50.0), latencies.percentile_us(99.0));
    Ok(Row {
        op,
        depth,
        clock,
        model_us,
        min_us,
        p50_us,
        p99_us,
        ops_per_sec: latencies.count() as f64 / seconds,
        model_ops_per_sec,
    })
}

pub(super) fn run(args: &Args) -> anyhow::Result<Report> {
    let mut profile = Profile::load(&args.profile)?;
    (profile.faults, profile.zoned, profile.write_pointers) = (Default::default(), Default::default(), true);
    let stripe_bytes = u64::from(profile.dies().max(128))
        * u64::from(profile.page_size)
        * u64::from(profile.pages_per_block);
    super::rig::check_memory(2 * stripe_bytes)?;
    let (mut rows, mut plot) =
        (Vec::new(), Plot::new("Throughput as a share of the model's", "operation and depth", "percent"));
    for clock in [ClockKind::Virtual, ClockKind::Real]
        .into_iter()
        .filter(|&clock| args.clock.is_none_or(|only| only == clock))
    {
        for (op, depth) in [Op::Read, Op::Program, Op::Erase].into_iter().flat_map(|op| [(op, 1), (op, 128)])
        {
            let row = measure(&profile, op, depth, clock)?;
            plot.add_at(
                &format!("{clock:?}").to_lowercase(),
                &format!("{} {depth}", &format!("{op:?}")[..4]),
                100.0 * row.ops_per_sec / row.model_ops_per_sec,
            );
            rows.push(row);
        }
    }
    Ok(Report {
        title: format!("Emulated SSD, profile {}", profile.name),
        notes: vec!["The virtual rows are simulated. The load is spread evenly over the dies; \"model µs\" is one operation on an idle drive.".into()],
        settings: serde_json::json!({ "profile": profile }),
        results: to_values(&rows)?,
        columns: vec![
            ("op", "op", 0), ("depth", "depth", 0), ("clock", "clock", 0), ("model µs", "model_us", 1), ("min µs", "min_us", 1), ("p50 µs", "p50_us", 1),
            ("p99 µs", "p99_us", 1), ("ops/s", "ops_per_sec", 0), ("model ops/s", "model_ops_per_sec", 0),
        ],
        plots: vec![plot],
        ..Report::default()
    })
}
