//! A run in this process, on a virtual clock.

use std::collections::BTreeMap;
use std::io;
use std::path::Path;

use super::{Ending, Run};
use crate::bank::{BranchId, Timed};
use crate::cli::launcher::review::Review;
use crate::cli::log_file::LogFile;
use crate::cli::{Exit, logging};
use crate::grpc::new_life;
use crate::history::{LogTarget, Recorder};
use crate::scenario::Fault;
use crate::sim::{Stored, World, audit, check_size};
use crate::store::Store;

/// How many events are written at once.
const EVENTS_PER_WRITE: usize = 256;

pub(super) fn run(
    run: &Run<'_>,
    recorder: &mut Recorder,
    review: Option<&mut Review>,
) -> Result<Ending, Exit> {
    let Run { arguments, scenario, rules } = *run;
    check_size(scenario).map_err(Exit::Usage)?;
    if arguments.data_dir.is_some() && scenario.faults.iter().any(Fault::is_change) {
        let why = "a file with a join or a leave cannot be simulated with --data-dir, since it \
                   would no longer describe the stored bank";
        return Err(Exit::Usage(why.into()));
    }
    // Virtual time is the same everywhere, and it can stand still for a slow reader.
    recorder.style.utc_offset = 0;
    recorder.log = Some(LogTarget::Direct(match arguments.logging.file() {
        Some(path) => Box::new(LogFile::open(path)?),
        None => Box::new(io::stderr()),
    }));
    let (stores, stored) = match &arguments.data_dir {
        Some(bank) => load_states(run, bank)?,
        None => Default::default(),
    };

    let is_observed = recorder.is_observing() || review.is_some();
    let mut observer = Observer { recorder, review, unwritten: Vec::new(), written: Ok(()) };
    let mut observe = |event| observer.observe(event);
    let observe = is_observed.then_some(&mut observe as _);
    let mut world = World::new(scenario, rules, rules.seed, stored, observe);
    let results = world.run(rules.whole_run(scenario));
    world.conclude();
    let (at, idle) = (world.now(), world.traffic().idle);
    if let Some(bank) = &arguments.data_dir {
        store_states(&world, stores, bank)?;
    }
    let stall = if arguments.check { audit(&mut world, scenario, rules, &results) } else { None };
    observer.finish()?;
    for fault in idle.into_iter().map(|place| scenario.faults[place].describe()) {
        logging::say(format_args!("warning: a fault struck no message: {fault}"));
    }
    Ok(Ending { results, at, stall })
}

/// Hands each event to the review, and to the recorder in batches.
struct Observer<'a> {
    recorder: &'a mut Recorder,
    review: Option<&'a mut Review>,
    unwritten: Vec<Timed>,
    /// After an error nothing more is written.
    written: io::Result<()>,
}

impl Observer<'_> {
    fn observe(&mut self, event: Timed) {
        if let Some(review) = &mut self.review {
            review.record(&event);
        }
        self.unwritten.push(event);
        if self.unwritten.len() == EVENTS_PER_WRITE {
            self.write();
        }
    }

    fn write(&mut self) {
        if self.written.is_ok() {
            self.written = self.recorder.record(&self.unwritten);
        }
        self.unwritten.clear();
    }

    fn finish(mut self) -> io::Result<()> {
        self.write();
        self.written
    }
}

/// Opens each branch's directory under the bank's, and reads what they hold.
fn load_states(run: &Run<'_>, bank: &Path) -> Result<(BTreeMap<BranchId, Store>, Stored), Exit> {
    let config = run.rules.config(run.scenario);
    let mut stores = BTreeMap::new();
    let mut stored = Stored { salt: new_life(), ..Stored::default() };
    for id in Store::old_before_new(Some(bank), &config).concat() {
        let mut store =
            Store::open(&Store::directory(bank, id), id, &config)?.keeping(run.rules.keep);
        if let Some(state) = store.load(&run.rules.sizes)? {
            stored.states.insert(id, state);
        }
        stores.insert(id, store);
    }
    Ok((stores, stored))
}

/// Writes each branch's last state to its directory. One that the run left wiped is erased.
fn store_states(
    world: &World<'_>,
    mut stores: BTreeMap<BranchId, Store>,
    bank: &Path,
) -> Result<(), Exit> {
    for (id, state) in world.states() {
        match state.zip(stores.remove(&id)) {
            Some((state, mut store)) => store.replace(&state)?,
            None => Store::wipe(&Store::directory(bank, id))?,
        }
    }
    Ok(())
}
