//! Findings about what `priority` and `refresh` take from the line.

use super::Finding;
use super::evidence::Evidence;

const STARVED_TO_JUDGE: u64 = 3;

pub fn starved(bus: &Evidence) -> Option<Finding> {
    let priorities = bus.state.priorities.as_ref()?;
    let (last, starved) = (priorities.last_starvation.as_ref()?, priorities.starved.recent(bus.now));
    let (lower, higher) = (bus.state.listeners.named(&last.lower)?, bus.state.listeners.named(&last.higher)?);
    (starved >= STARVED_TO_JUDGE && higher.priority > lower.priority).then(|| {
        let evidence = format!(
            "{starved} requests got exception 06 or were given up, unsent, while a higher priority had the line. The \
             last came to listener {} (priority {}), and waited for listener {} (priority {}).",
            lower.name, lower.priority, higher.name, higher.priority
        );
        let advice = format!(
            "Have the clients of listener {0} pause between their requests, and see that their slaves answer. Or \
             remove priority from [listener.{0}] and give it a higher weight, which leaves the others a share.",
            higher.name
        );
        bus.finding("starved", "a higher priority starves a lower one", evidence, advice)
    })
}

/// The evidence and the advice for a saturated line of which refreshes take this share.
pub fn filled_by_refreshes(share: f64) -> (String, &'static str) {
    let advice = "Clients go first, but each may wait for one refresh, and values may expire before their turn. Raise \
                  refresh and cache, set refresh only for the slaves that need it, or set merge_reads.";
    (format!("Refreshes took {:.0}%, more than any client.", share * 100.0), advice)
}
