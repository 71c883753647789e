//! Decides from receivers' reports when to step down or up a group's ladder.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::{Scene, Trigger, millis};
use crate::config::{AdaptTo, GroupSettings, MemberId, Rung};
use crate::wire::sdp::VideoParameters;

/// A review looks at every receiver, so the reports of this long share one.
const REVIEW_DELAY: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, PartialEq)]
enum Condition {
    Lossy,
    /// Between the two thresholds, which is a reason for neither step.
    Fair,
    Clear,
}

/// One receiver's unbroken run of reports of one condition.
struct Run {
    condition: Condition,
    first: Instant,
    latest: Instant,
}

#[derive(Default)]
pub(super) struct Ladder {
    runs: BTreeMap<MemberId, Run>,
    review_at: Option<Instant>,
    /// The last step was up, and reception has not yet been clear for long at its rung.
    is_on_trial: bool,
    /// Steps up that have failed since one held.
    failures: u32,
}

impl Ladder {
    pub fn report(&mut self, settings: &GroupSettings, from: &MemberId, loss: f32, now: Instant) {
        let condition = match loss * 100.0 {
            percent if percent >= settings.step_down_loss_percent.into() => Condition::Lossy,
            percent if percent <= settings.step_up_loss_percent.into() => Condition::Clear,
            _ => Condition::Fair,
        };
        let earlier = self.runs.get(from);
        let unbroken =
            earlier.filter(|run| run.condition == condition && run.is_fresh(settings, now));
        let run = Run {
            condition,
            first: unbroken.map_or(now, |run| run.first),
            latest: now,
        };
        self.runs.insert(from.clone(), run);
        self.review_at.get_or_insert(now + REVIEW_DELAY);
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.review_at
    }

    /// The step to take from `in_force`, if there is one.
    pub fn review(
        &mut self,
        scene: Scene<'_>,
        in_force: &VideoParameters,
    ) -> Option<(Trigger, Rung)> {
        let settings = scene.group.settings;
        self.review_at = None;
        self.runs.retain(|id, run| {
            let member = scene.group.member(id.as_str());
            run.is_fresh(settings, scene.now) && member.is_some_and(|it| scene.is_receiver(it))
        });
        let lasting = |condition, time| {
            let runs = self.runs.values();
            runs.filter(|run| run.condition == condition && run.latest - run.first >= time)
                .count()
        };
        let reporting = self.runs.len();
        let prevail = |count: usize| match settings.adapt_to {
            AdaptTo::Majority => 2 * count > reporting,
            AdaptTo::Worst => count > 0,
        };
        let is_clear_for = |time| {
            let clear = lasting(Condition::Clear, time);
            clear > 0 && !prevail(reporting - clear)
        };
        let level = level(&settings.ladder, in_force)?;

        let lossy = lasting(Condition::Lossy, millis(settings.step_down_after_ms));
        // The only one who reports is no majority of receivers who do not.
        let is_outlier = settings.adapt_to == AdaptTo::Majority
            && lossy == 1
            && scene.receivers().nth(1).is_some();
        if prevail(lossy) && !is_outlier {
            self.failures += u32::from(std::mem::take(&mut self.is_on_trial));
            let below = settings.ladder.iter().find(|rung| rung.kbps < level)?;
            return Some((Trigger::StepDown, *below));
        }
        if self.is_on_trial && is_clear_for(millis(settings.step_up_after_ms)) {
            (self.is_on_trial, self.failures) = (false, 0);
        }
        let wait = (settings.step_up_after_ms).saturating_mul(2_u32.saturating_pow(self.failures));
        let above = settings.ladder.iter().rfind(|rung| rung.kbps > level)?;
        is_clear_for(millis(wait.min(settings.step_up_max_wait_ms)))
            .then_some((Trigger::StepUp, *above))
    }

    /// Takes note of an update's end. A new step then needs new evidence.
    pub fn follow(&mut self, trigger: Trigger, is_applied: bool) {
        if is_applied {
            self.is_on_trial = trigger == Trigger::StepUp;
        } else if trigger == Trigger::StepUp {
            self.failures += 1;
        } else if trigger != Trigger::StepDown {
            // A member's failed request has changed nothing, and must not put off a step.
            return;
        }
        self.runs.clear();
    }
}

impl Run {
    fn is_fresh(&self, settings: &GroupSettings, now: Instant) -> bool {
        now - self.latest <= millis(settings.report_max_age_ms)
    }
}

/// The bit rate in force. If no update has named one, that of the best rung that is no larger than
/// the picture.
fn level(ladder: &[Rung], in_force: &VideoParameters) -> Option<u32> {
    let fits = |rung: &&Rung| (in_force.pixels()).is_none_or(|it| rung.width * rung.height <= it);
    let rung = ladder.iter().find(fits).or(ladder.last())?;
    Some(in_force.kbps.unwrap_or(rung.kbps))
}
