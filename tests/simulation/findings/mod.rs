//! No failure without a finding, and no finding that points the wrong way.
//!
//! Each seed makes a healthy plant, gives it one lasting fault from [`FAULTS`], and runs the whole gateway on it. The
//! status must then name that fault and no other. Where the finding advises a setting, that is taken from its text and
//! applied by a reload, after which no request may fail and no finding may be left.
//!
//! `FINDINGS_PLANTS` is the number of plants for each fault, `SIMULATION_SEED` the first seed, and `FINDINGS_FAULT`
//! keeps only the faults whose name has that text. `SIMULATION_TRACE=1` prints each plant's findings.

mod client_faults;
mod device;
mod link_faults;
mod plant;
mod quirk_faults;
mod settings;
mod slave_faults;
mod world;

use std::time::Duration;

use fastrand::Rng;
use modgate::observe::Finding;

use self::plant::Plant;
use self::world::World;
use crate::variable;

/// A further table goes in a file of its own.
const FAULTS: &[&[Fault]] = &[slave_faults::FAULTS, quirk_faults::FAULTS, link_faults::FAULTS, client_faults::FAULTS];

/// Long enough for a rate to be judged, and shorter than the findings' window, so that a wrong one is still there.
const RUN: Duration = Duration::from_secs(90);
/// For what was under way at a reload, and for the probes of a slave that was offline.
const RECOVERY: Duration = Duration::from_secs(30);

/// Advice that says "raise it if this comes back" is followed so often.
const MOST_ROUNDS: u32 = 3;

pub struct Fault {
    pub name: &'static str,
    /// Whether this healthy plant can have it.
    pub suits: fn(&Plant) -> bool,
    pub cause: fn(&mut Plant, &mut Rng) -> Expected,
}

/// What the status must say.
#[derive(Default)]
pub struct Expected {
    pub kind: &'static str,
    /// There is one finding for each of these. With none, there is one that is about no slave.
    pub slaves: Vec<u8>,
    /// Each is in the text of each finding.
    pub words: Vec<String>,
    pub never: Vec<&'static str>,
    /// The kinds that are true of this plant too.
    pub beside: Vec<&'static str>,
    /// The kinds that are still true of it once it is mended.
    pub staying: Vec<&'static str>,
    /// The keys of the settings that the finding must advise, and that mend the fault.
    pub mended_by: Vec<&'static str>,
}

impl Expected {
    pub fn kind(kind: &'static str) -> Self {
        Self { kind, ..Self::default() }
    }

    pub fn of_slave(kind: &'static str, slave: u8) -> Self {
        Self { slaves: vec![slave], ..Self::kind(kind) }
    }

    pub fn says(mut self, words: impl ToString) -> Self {
        self.words.push(words.to_string());
        self
    }

    pub fn never(mut self, words: &[&'static str]) -> Self {
        self.never.extend(words);
        self
    }

    pub fn mended_by(mut self, key: &'static str) -> Self {
        self.mended_by.push(key);
        self
    }

    fn check(&self, findings: &[Finding]) -> Result<(), String> {
        let own = Vec::from_iter(findings.iter().filter(|finding| !self.beside.contains(&&*finding.kind)));
        let found = Vec::from_iter(own.iter().map(|finding| (&*finding.kind, finding.subject.slave)));
        let mut wanted = Vec::from_iter(self.slaves.iter().map(|slave| (self.kind, Some(*slave))));
        wanted.extend(wanted.is_empty().then_some((self.kind, None)));
        if found.len() != wanted.len() || !wanted.iter().all(|one| found.contains(one)) {
            return Err(format!("expected {wanted:?}, and found {found:?}"));
        }
        for text in own.iter().map(|finding| finding.to_string()) {
            if let Some(words) = self.words.iter().find(|words| !text.contains(*words)) {
                return Err(format!("it does not say {words:?}"));
            }
            if let Some(words) = self.never.iter().find(|words| text.contains(*words)) {
                return Err(format!("it says {words:?}"));
            }
        }
        Ok(())
    }
}

fn try_fault(fault: &Fault, seed: u64) -> Result<(), String> {
    let mut random = Rng::with_seed(seed);
    let mut plant = std::iter::repeat_with(|| Plant::random(&mut random)).find(fault.suits).unwrap();
    let mut expected = (fault.cause)(&mut plant, &mut random);
    expected.never.extend(plant.misplaced_advice());
    let mut world = World::new(plant, random);
    world.run(RUN);
    let findings = world.findings();
    if variable("SIMULATION_TRACE") == Some(1) {
        println!("{}, seed {seed}:\n{}", fault.name, world.describe());
    }
    let verdict = expected.check(&findings).and_then(|()| mend(&mut world, &expected, &findings, MOST_ROUNDS));
    verdict.map_err(|why| format!("{why}\n{}", world.describe()))
}

fn mend(world: &mut World, expected: &Expected, findings: &[Finding], rounds_left: u32) -> Result<(), String> {
    if expected.mended_by.is_empty() {
        return Ok(());
    }
    for finding in findings.iter().filter(|finding| finding.kind == expected.kind) {
        for key in &expected.mended_by {
            world.plant.settings.follow(&finding.advice, key).ok_or(format!("it gives no setting for {key}"))?;
        }
    }
    world.reload();
    world.run(RECOVERY);
    let Err(why) = check_health(world, &expected.staying) else { return Ok(()) };
    let again = world.findings();
    let said_to_raise_it = findings.iter().any(|finding| finding.advice.contains("raise it if this comes back"));
    if said_to_raise_it && rounds_left > 1 && expected.check(&again).is_ok() {
        return mend(world, expected, &again, rounds_left - 1);
    }
    Err(format!("after following the advice {:?}, {why}", Vec::from_iter(findings.iter().map(|it| &it.advice))))
}

fn check_health(world: &mut World, staying: &[&str]) -> Result<(), String> {
    let outcomes = world.run(RUN / 3);
    if outcomes.failed > 0 || outcomes.served == 0 {
        Err(format!("{outcomes:?}"))
    } else if world.findings().iter().any(|finding| !staying.contains(&&*finding.kind)) {
        Err("there is a finding".into())
    } else {
        Ok(())
    }
}

fn seeds(plants: u64) -> std::ops::Range<u64> {
    let first = variable("SIMULATION_SEED").unwrap_or(0);
    first..first + plants
}

fn plants_for_each_fault() -> u64 {
    variable("FINDINGS_PLANTS").unwrap_or(2)
}

#[test]
fn each_fault_is_named_and_its_advice_mends_it() {
    let filter = std::env::var("FINDINGS_FAULT").unwrap_or_default();
    let faults = Vec::from_iter(FAULTS.iter().copied().flatten().filter(|fault| fault.name.contains(&filter)));
    assert!(!faults.is_empty(), "no fault has {filter:?} in its name");
    let mut failures = Vec::new();
    for fault in &faults {
        // No two faults get the same plants.
        let salt = fault.name.bytes().fold(0u64, |salt, byte| salt.wrapping_mul(31).wrapping_add(byte.into()));
        let failure = |seed: u64| {
            let verdict = std::panic::catch_unwind(|| try_fault(fault, salt.wrapping_add(seed)));
            Some((seed, verdict.unwrap_or_else(|_| Err("the panic above".into())).err()?))
        };
        let failed = Vec::from_iter(seeds(plants_for_each_fault()).filter_map(failure));
        if let Some((seed, why)) = failed.first() {
            let replay = format!("FINDINGS_FAULT='{}' SIMULATION_SEED={seed} FINDINGS_PLANTS=1", fault.name);
            failures.push(format!("{} plants, such as {replay}: {why}", failed.len()));
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
    println!("{} faults, on {} plants each", faults.len(), plants_for_each_fault());
}

#[test]
fn a_healthy_plant_has_no_finding() {
    for seed in seeds(5 * plants_for_each_fault()) {
        let mut random = Rng::with_seed(seed);
        let mut world = World::new(Plant::random(&mut random), random);
        // A device's first close after a reply comes as a surprise, and may cost a write and put the next in doubt.
        assert!(world.run(RECOVERY).failed <= 2 && world.findings().is_empty(), "seed {seed}: {}", world.describe());
        for _ in 0..2 {
            check_health(&mut world, &[]).unwrap_or_else(|why| panic!("seed {seed}: {why}\n{}", world.describe()));
        }
    }
}
